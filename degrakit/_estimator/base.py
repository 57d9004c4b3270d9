"""What every estimator has in common, whether it is a model or is built around one."""

from typing import TYPE_CHECKING, Any, Self

from sklearn.utils import RegressorTags, Tags

from .._findings import Finding

if TYPE_CHECKING:

    class BaseEstimator:
        """scikit-learn ships no types, and a type checker lets any argument pass to an untyped base."""

        def get_params(self, deep: bool = True) -> dict[str, Any]: ...
        def set_params(self, **params: Any) -> Self: ...
        def __sklearn_tags__(self) -> Tags: ...

    class MetaEstimatorMixin: ...

else:
    from sklearn.base import BaseEstimator
    from sklearn.base import MetaEstimatorMixin as MetaEstimatorMixin


class Layer(BaseEstimator):
    """One of a nest of estimators, such as ``Bootstrap(AutoModel())``, with a model at its centre."""

    _findings: tuple[Finding, ...] = ()
    """What this layer found, besides those inside it."""

    def _wrapped(self) -> Any:
        """The fitted estimator inside; None for a model."""
        return None

    def _threshold(self, threshold: Any) -> Any:
        """The threshold in force, given that of the caller or of an outer layer."""
        return threshold

    def _review(self, threshold: Any, at: Any) -> None:
        """Warn of any doubt about the life to this threshold, at a condition in the model's own terms."""

    def _forget(self) -> None:
        """Drop the fitted state, so that a fit which raises leaves none behind."""
        for name in [name for name in vars(self) if name.endswith("_") or name in ("_fitted", "_findings")]:
            delattr(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        return any(name.endswith("_") for name in vars(self))

    def __sklearn_tags__(self) -> Tags:
        """A regressor whose score is not R², and whose X may hold text."""
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        tags.target_tags.required = tags.input_tags.string = True
        return tags
