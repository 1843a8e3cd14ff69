"""The files that users bring, and the folders that fixloop writes.

text          text in any encoding, and the line of a TOML file that an error is about
table         a table of numbers, as loggers and spreadsheets write it
matlab        a plant in a .mat or .npz file, and matrices pasted as MATLAB text
unpack        the process in which those files are parsed
output        writing a folder without losing a user's file: its manifest, lock and undo journal
templates     the Jinja environment
"""
