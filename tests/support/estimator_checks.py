"""Run scikit-learn's estimator checks, and make sure that they really ran."""

from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

# The checks take a 2-D X for a table of samples, where these estimators see one image.
NOT_A_TABLE = {
    "check_methods_sample_order_invariance": "shuffling the rows makes another image",
    "check_methods_subset_invariance": "a row depends on the rows around it",
    "check_n_features_in": "images may have any width",
    "check_n_features_in_after_fitting": "images may have any width",
}
SCORED_ON_IMAGES = {
    "check_fit_score_takes_y": "score needs images as y, not one label per row",
    "check_pipeline_consistency": "score needs images as y, not one label per row",
}


def run_estimator_checks(estimator, *, expected_failures=NOT_A_TABLE, at_least=35):
    """Assert that exactly the named checks fail, and that at least so many others pass."""
    estimator = clone(estimator).set_params(data_range="image")  # The checks' data has any range.
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    surprises = {name: error for name, error in failed.items() if name not in expected_failures}
    assert not surprises, "\n".join(
        f"{name}: {error!r} (from {error.__cause__!r})" for name, error in surprises.items()
    )
    assert set(failed) == set(expected_failures), (
        f"expected to fail, but did not: {sorted(set(expected_failures) - set(failed))}"
    )
    n_passed = sum(result["status"] == "passed" for result in results)
    assert n_passed >= at_least, f"only {n_passed} checks passed"
