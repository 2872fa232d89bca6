"""From the tree of an earlier format to that of the present one. The arrays are unchanged."""

from typing import Any

# Format 1 named the classes and fields of its release.
_KINDS = {
    "Basis": "basis", "Chart": "chart", "Compressed": "sum", "Errors": "errors", "Mode": "mode",
    "Polynomial": "polynomial", "Record": "model", "Reduction": "foliations", "Span": "range", "Spectrum": "spectrum",
    "Summary": "summary", "Tucker": "tucker tensors",
}  # fmt: skip
_KEYS = {
    "Basis": {"degrees": "parameter_degrees"},
    "Compressed": {"tensors": "terms"},
    "Record": {"span": "parameter_range", "trends": "exponent_trends"},
    "Reduction": {"dt": "step", "rates": "forcing_frequencies", "generator": "vector_field"},
    "Spectrum": {"dt": "step"},
    "Tucker": {"foreign": "other_variables", "emphasis": "basis_weights"},
}
_OF_THE_FOLIATION = ("encoder", "conjugate_map", "vector_field", "dimensions", "support")


def migrated(tree: Any, version: int) -> Any:
    for migration in (_from_format1, _from_format2)[version - 1 :]:
        tree = migration(tree)
    return tree


def _from_format2(tree: Any) -> Any:
    """Convert a model's tree to format 3, in which a driven map holds its free motion instead of standing beside it."""
    model = dict(tree)
    if (driven := model.pop("inputs", None)) is not None:
        model["reduction"] = driven | {"free_motion": model["reduction"]}
    return model


def _from_format1(tree: Any) -> Any:
    """Convert a model's tree to format 2."""
    if isinstance(tree, list):
        return [_from_format1(item) for item in tree]
    if not isinstance(tree, dict) or "array" in tree:
        return tree
    ((name, content),) = tree.items()
    if name == "monomials":
        return {"kind": "monomials", "powers": content}
    if name == "complex":
        return {"kind": "complex", "real": content[0], "imaginary": content[1]}
    new = {_KEYS.get(name, {}).get(key, key): _from_format1(value) for key, value in content.items()}
    if name == "Reduction":
        new["foliations"] = [{"kind": "foliation"} | {key: new.pop(key) for key in _OF_THE_FOLIATION}]
    if name == "Compressed":
        new["terms"]["basis"] = new["polynomial"]["basis"]
    return {"kind": _KINDS[name]} | new
