"""Statements about one-line programs, written out by hand. One count is one physical unit."""

from dataclasses import replace
from fractions import Fraction

from fixloop.checker.statement import Assumptions, Statement
from fixloop.ir.realization import Input, Realization, Row, Term
from fixloop.lti.plant import Plant, Sampling
from fixloop.region import Region
from support.programs import formula


def static(**gains):
    """The controller y = Σ gain · input."""
    terms = tuple(Term(f"in.{name}", Fraction(gain)) for name, gain in gains.items())
    inputs = tuple(Input(name, "measurement") for name in gains)
    return Realization("static", inputs, (), ("y",), (Row("out.y", terms),))


def statement(value, law, states=(), sensor=100.0, limits=(-1e9, 1e9)):
    """The program y = value, said to compute `law`, around the plant x⁺ = x/2 + y + w."""
    program = replace(formula(value, {x.name: "int16_t" for x in law.inputs}), states=states)
    plant = Plant.from_matrices([[0.5]], [[1.0]], period=program.period)
    setting = Assumptions(plant, None, Sampling(program.period, 0), Region(), (sensor,), (limits,))
    return Statement("", setting, False, (), law, law, program)
