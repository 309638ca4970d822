"""What every model needs from users' tables: ids, columns, groups, formulas, graphs and draws.

Rows are matched by id, and bad input gets an error that names them. `datasets` holds examples.
"""

from ._draws import (
    as_rows,
    chunks,
    draw_ranges,
    map_draws,
    posterior_variable,
    quotient,
    read_draws,
    thinned,
    times_in_place,
    triangle_of,
    unlabel,
    weighted_gram,
    with_levels,
)
from ._error_names import error_forms, level_in, subject_of, words_of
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
    syntax_tree,
)
from ._graph import Graph
from ._grouping import (
    CATEGORY,
    DESIGN_QUANTILE,
    OUTCOME,
    RATIO,
    STANDARDISED,
    UNDERCOVERAGE_RATE,
    UNEVEN_DIFFERENCE,
    Aggregation,
    By,
    Grouping,
    Panel,
    apart_from,
    cell_columns,
    mapped_range,
    require_level,
)
from ._identification import (
    codes_in_population,
    identification_problem,
    population_design,
    reading,
    refuse_unseen_categories,
    require_identified,
    warn_of_other_scale,
)
from ._ids import (
    counted,
    label_text,
    listing,
    match,
    near_miss,
    places_in,
    require_unique,
    show,
    sorted_order,
)
from ._missing import (
    CENSUS_CODES,
    CONTROLLED,
    census_codes_in,
    code_as_number,
    declared_among,
    is_blank,
    is_code,
    is_marker,
    role,
)
from ._origin import note_origin, pass_origin
from ._periods import is_period, times_of_text
from ._safe_formula import expressions_in, only_safe_formulas
from ._table import (
    COPIES_ON_WRITE,
    as_frame,
    as_sparse,
    binary_in,
    column,
    complete_numbers_in,
    counting_note,
    indexed_by,
    indexed_by_period,
    is_number,
    is_possible,
    lacks_answer,
    name_rows,
    numbers_in,
    positions_of,
    refuse_rows,
    require_ids,
    rows_by_id,
    rows_in_file,
    unknown_name,
    weights_in,
)
from ._totals import TOTAL_ROWS, is_total, mentions_total, summing_row, warn_of_totals
from .datasets import canada_undercoverage
