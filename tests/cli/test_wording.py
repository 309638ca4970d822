"""A message names its options as data, and each front end words them."""

import ast
import copy
import inspect
import pickle
from pathlib import Path

import pandas as pd
import pytest

import smallarea as sa
from smallarea.common import FileError, Message, Part, bare, option
from smallarea.jobs import _schema, in_flags, in_keys
from smallarea.jobs._vocabulary import key_of
from tests.cli.support import JOB, QUICK, job, ran, smallarea, table

pytestmark = pytest.mark.usefixtures("folder")


def refusal(call, *args, **options):
    with pytest.raises(sa.InputError) as raised:
        call(*args, **options)
    return raised.value


def zero_error():
    return refusal(
        sa.AreaModel, "poor ~ 1", table("counties").assign(se=-1.0), area="county", se="se"
    )


def constant_weights():
    sample, cells = table("people").assign(weight=1), table("cells")
    options = {"area": "county", "cells": ["age", "sex"], "size": "people", "weight": "weight"}
    return refusal(sa.CellModel, "insured ~ age", sample, cells, **options)


def unsampled_category():
    data = table("counties").assign(age=lambda rows: rows["state"])
    data.loc[data["age"] == "South", "poor"] = None
    return refusal(sa.AreaModel, "poor ~ age", data, area="county", se="poor_se")


def series_of_areas():
    data = table("panel").assign(id=lambda rows: rows["county"].astype(int))
    options = {"area": "id", "time": "year", "se": "poor_se", "effects": [sa.AR1("id")]}
    return refusal(sa.AreaModel, "poor ~ 1", data, **options)


@pytest.mark.parametrize(
    ("mistake", "python", "plain"),
    [
        (
            zero_error,
            "with variance_model=SmoothedVariance('~ log(n)').",
            'with model.variance_model = { type = "SmoothedVariance", formula = '
            '"~ log(n)" }, where n is a column of sample sizes.',
        ),
        (
            constant_weights,
            "Use weight_term=None, or leave weight= out.",
            'Use model.weight_term = "none", or leave the weight out.',
        ),
        (
            unsampled_category,
            "with effects=[IID('age')], or for periods with RandomWalk('age').",
            "with an entry of model.effects of the type \"IID\" for 'age', or for periods with one "
            'of the type "RandomWalk".',
        ),
        (
            series_of_areas,
            "Write AR1('year', by='id').",
            "Give the effect the column 'year', and 'id' as its by.",
        ),
    ],
)
def test_no_python_is_left_in_a_reworded_message(mistake, python, plain):
    error = mistake()
    assert str(error).endswith(python)
    assert in_keys(error.message).endswith(plain)


def test_messages_speak_of_keys_or_flags_and_leave_users_text_alone():
    message = Message(
        f"Column 'size=1' isn't {option('kind', 'total')}. Give {option('skip', [3, 4])}, "
        f"{option('sheet', 'A b', double=True)} or {option('weights')}."
    )
    assert message == (
        "Column 'size=1' isn't kind='total'. Give skip=[3, 4], sheet=\"A b\" or weights=."
    )
    assert in_keys(message) == (
        'Column \'size=1\' isn\'t model.kind = "total". Give skip = [3, 4], sheet = "A b" or '
        "benchmark.weights."
    )
    assert in_flags(message, ["kind", "skip", "sheet", "size"]) == (
        "Column 'size=1' isn't --kind total. Give --skip 3 --skip 4, --sheet 'A b' or "
        "benchmark.weights."
    )


def test_an_effects_own_key_is_not_taken_for_the_benchmarks():
    message = f"{option('effects.by')}, {option('by')}, {bare('data')}"
    assert in_flags(message, ["by"]) == "the key by, --by, data"


def test_a_column_cannot_pass_for_an_option():
    name = "x size= \0 model.kind"
    data = pd.DataFrame({name: [1, 1], "y": 1.0})
    error = refusal(sa.AreaModel, "y ~ 1", data, area=name, se="y")
    assert error.options == ("time",)
    assert in_keys(sa.InputError(f"{name} kind='total'").message) == f"{name} kind='total'"


def test_an_error_carries_its_options_and_remedy_across_processes():
    error = refusal(
        sa.AreaModel, "poor + jobless ~ 1", table("panel"), area="county", se=["poor_se", "income"]
    )
    for each in (error, copy.deepcopy(error), pickle.loads(pickle.dumps(error))):
        assert each.options == ("time",)
        assert each.remedy.endswith("name their column in time=.")
        assert each.args == (str(each),) == (f"{each.problem} {each.remedy}",)
        assert type(each.args[0]) is str
        assert in_flags(each.message, ["time"]).endswith("name their column in --time.")


@pytest.mark.parametrize("kind", [sa.InputError, FileError, sa.DataWarning, sa.ConvergenceWarning])
def test_plain_arguments_make_an_error_as_they_do_any_other(kind):
    for given in [(), ("text",), (3,)]:
        error = pickle.loads(pickle.dumps(kind(*given)))
        assert (error.args, str(error), error.options) == (given, str(Exception(*given)), ())


def test_a_saved_fit_keeps_its_warnings_options():
    model = sa.AreaModel("poor ~ 1", table("counties"), area="county", se="poor_se")
    with pytest.warns(sa.ConvergenceWarning):
        model.fit(**QUICK | {"draws": 10}).save("fit.nc")
    assert ("draws",) in [each.options for each in sa.load("fit.nc").warnings]


def test_a_reused_result_is_worded_like_a_new_one_and_no_mark_reaches_a_file():
    table("counties").rename(columns={"poor_se": "MOE"}).to_csv("counties.csv", index=False)
    text = JOB.replace("poor_se", "MOE").replace("report = false", "save = true")
    first, second = ran(text), ran(text)
    assert "is given as model.se. If it is one, give it as model.moe," in first.out
    assert (second.out.replace(" (unchanged)", ""), second.err) == (first.out, first.err)
    assert "(unchanged)" in second.out
    mark = option("se").split("[")[0].strip("\0").encode()
    assert not any(mark in path.read_bytes() for path in Path("job-results").iterdir())
    assert "is given as se=." in Path("job-results/report.html").read_text()
    assert "model.moe" in job("check", text).err
    flagged = smallarea("fit counties.csv --area county --estimate poor --se MOE --draws 100")
    assert "is given as --se. If it is one, give it as --moe," in flagged.out


def mentions():
    """Yields each option that the source names, as a `Part`, and whether only Python has it."""
    for path in Path(sa.__file__).parent.rglob("*.py"):
        calls = [
            node
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.args
        ]
        in_python = {
            node for call in calls if call.func.id == "in_python" for node in ast.walk(call.args[0])
        }
        for call in calls:
            mention = {"option": option, "bare": bare}.get(call.func.id)
            if mention and isinstance(call.args[0], ast.Constant):
                names = call.args if mention is bare else call.args[:1]
                yield Message(mention(*map(ast.literal_eval, names))).parts[0], call in in_python


def public_parameters():
    calls = [getattr(sa, name) for name in sa.__all__]
    for owner in filter(inspect.isclass, list(calls)):
        methods = inspect.getmembers(owner, inspect.isroutine)
        calls += [method for name, method in methods if not name.startswith("_")]
    written = [each.__init__ if inspect.isclass(each) else each for each in calls]
    functions = [each for each in written if inspect.isfunction(each) or inspect.ismethod(each)]
    return {name for each in functions for name in inspect.signature(each).parameters}


def test_every_option_that_a_message_names_exists():
    keys = {title: set(section.keys) for title, section in _schema._SECTIONS.items()}
    keys["model"], keys["built_in"] = set(_schema.MODEL_KEYS), set(_schema._BUILT_IN.keys)
    keys["poverty"].add("names")  # A job calls them its indicators.
    keys["stepwise"] = set(_schema._STEPWISE.keys)
    keys["population"] |= set(_schema._EARLIER.keys)
    keys["contrast"] = set(_schema._CONTRAST.keys)
    keys["standardise"] = set(_schema._STANDARDISE.keys)
    keys["calibrate"] = set(_schema._CALIBRATE.keys)
    keys["with_replicates"] = set(_schema._MAKE_REPLICATES.keys)
    for title, types in {
        "effects": _schema._EFFECTS,
        "variance_model": _schema._VARIANCE_MODELS,
    }.items():
        keys[title] = {name for each in types.values() for name in each.keys}
    parameters, found = public_parameters(), list(mentions())
    assert len(found) > 200
    assert key_of(Part("colour=", "colour")) is None
    for part, is_python_only in found:
        title, _, name = part.option.rpartition(".")
        is_job_only = "." in part.text or name == "two_stage"
        assert is_job_only or name in parameters, part
        assert is_python_only or (name in keys[title] if title else key_of(part)), part


def test_a_warning_from_the_fit_is_worded_for_the_command():
    result = smallarea("fit counties.csv --area county --estimate poor --se poor_se --draws 10")
    assert "Raise --draws." in result.out
    assert "fit.diagnostics()" not in result.out + result.err
