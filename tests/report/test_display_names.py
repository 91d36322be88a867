import pytest

import mcsim
from mcsim.report.labels import escaped


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    study = mcsim.Study(
        n=[20, 40],
        models={"ma": [[1 / 3, 0.6]]},
        errors={"name": "t", "df": [3, 8]},
        estimators=["ml", "nls"],
        reps=20,
    )
    return mcsim.run(study, tmp_path_factory.mktemp("names") / "results")


def shown(results, axis, labels):
    data = results._report_data
    return data.dimensions.axes[axis].renamed(data.display_names(labels, is_markup=False)).texts


def test_a_label_is_renamed_as_a_whole_or_else_in_parts(results):
    labels = {"t": "Student", "errors_df": "ν", "t(df=8)": "nearly normal"}
    assert shown(results, "errors", labels) == ["Student(ν = 3)", "nearly normal"]
    assert shown(results, "model", {"ma1": "θ"}) == ["θ = 0.33", "θ = 0.6"]


def test_a_label_may_be_given_as_it_is_stored_or_as_it_is_shown(results):
    for key in ("ma1=0.33", results.summary["model"][0].as_py()):
        assert shown(results, "model", {key: "weak"}) == ["weak", "ma1=0.6"]


def test_only_the_users_names_are_markup(results):
    names = results._report_data.display_names({"t": "$t$"}, is_markup=True)
    assert escaped(names.label("t(df=3)"), str.upper) == "$t$(DF=3)"


def test_a_key_that_names_nothing_is_refused(results):
    with pytest.raises(mcsim.InputError, match=r'key of labels "nlss"\. Did you mean "nls"'):
        results.describe(labels={"nlss": "CSS"})


def test_a_selection_takes_the_names_of_the_whole_study(results):
    part = results.select(estimator="ml", df=3)
    assert "MLE" in part.describe(labels={"ml": "MLE", "nls": "CSS", "t(df=8)": "light"})


def test_two_estimators_cannot_share_a_name(results):
    with pytest.raises(mcsim.InputError, match='both ml and nls the name "nls"'):
        shown(results, "estimator", {"ml": "nls"})
