"""What a build says of itself: result.json, its claims, its warnings and the page report.html.

    result       the typed results of a design and of a build, and their JSON form
    claims       the certificate in words, for the terminal, the C, the README and the page
    scorecard    the table of what was asked and achieved
    survey       the same table for a controller that is not rounded
    loop, performance, plant, frequency, poles, responses
                 the figures and plots that are measured on a certified loop
    shortfalls, warnings
                 where a loop falls short, and what to change
    pages        which sections a page has, in which order
    document, chart
                 what pages and plots are made of, and how numbers are written

`fixloop verify` words its claims with `claims` and `document`, so those two import no others.
"""
