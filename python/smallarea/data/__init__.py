"""Reading and validating tables, ids and formulas; example data sets."""

from ._aggregation import Aggregation, mapped_range
from ._covariates import syntax_tree
from ._draws import (
    as_rows,
    chunks,
    map_draws,
    posterior_variable,
    read_draws,
    thinned,
    unlabel,
    with_levels,
)
from ._formula import (
    DesignMatrix,
    design_matrix,
    nonlinear_in,
    nonlinear_terms,
    one_sided,
    parse_formula,
    require_rowwise,
    split_formula,
    split_formulas,
)
from ._graph import Graph
from ._grouping import By, Grouping
from ._identification import identification_problem, refuse_unseen_categories, require_identified
from ._ids import listing, match, near_miss, require_unique, show, sorted_order
from ._linked import codes_in_population, population_design, reading, warn_of_other_scale
from ._outcomes import binary_in
from ._panel import OUTCOME, Panel, apart_from, require_level
from ._periods import positions_of
from ._safe_formula import expressions_in, only_safe_formulas
from ._table import (
    COPIES_ON_WRITE,
    as_frame,
    as_sparse,
    column,
    indexed_by,
    is_blank,
    is_number,
    name_rows,
    numbers_in,
    refuse_rows,
    require_ids,
    rows_by_id,
    unknown_name,
    weights_in,
)
from ._tall import times_in_place, triangle_of, weighted_gram
from .datasets import canada_undercoverage

__all__ = [
    "COPIES_ON_WRITE",
    "OUTCOME",
    "Aggregation",
    "By",
    "DesignMatrix",
    "Graph",
    "Grouping",
    "Panel",
    "apart_from",
    "as_frame",
    "as_rows",
    "as_sparse",
    "binary_in",
    "canada_undercoverage",
    "chunks",
    "codes_in_population",
    "column",
    "design_matrix",
    "expressions_in",
    "identification_problem",
    "indexed_by",
    "is_blank",
    "is_number",
    "listing",
    "map_draws",
    "mapped_range",
    "match",
    "name_rows",
    "near_miss",
    "nonlinear_in",
    "nonlinear_terms",
    "numbers_in",
    "one_sided",
    "only_safe_formulas",
    "parse_formula",
    "population_design",
    "positions_of",
    "posterior_variable",
    "read_draws",
    "reading",
    "refuse_rows",
    "refuse_unseen_categories",
    "require_identified",
    "require_ids",
    "require_level",
    "require_rowwise",
    "require_unique",
    "rows_by_id",
    "show",
    "sorted_order",
    "split_formula",
    "split_formulas",
    "syntax_tree",
    "thinned",
    "times_in_place",
    "triangle_of",
    "unknown_name",
    "unlabel",
    "warn_of_other_scale",
    "weighted_gram",
    "weights_in",
    "with_levels",
]
