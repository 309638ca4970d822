// Simulates the incomes of a census's households, and finds the indicators of groups of them.
#pragma once

#include <cstdint>
#include <vector>

#include "smallarea/math/simd.hpp"

namespace smallarea {

template <class Value>
using ByRows = Eigen::Matrix<Value, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
// This views rows that may lie apart, such as one field of an array of records.
template <class Value>
using RowsView = Eigen::Ref<const ByRows<Value>>;

// Each matrix has a column for each draw, in whole blocks of `kDrawLanes`.
struct IncomeEffect {
  RowsView<float> values;
  // A level has this row of `values`, or -1 if it is not to be used. Later levels are drawn afresh.
  Indices row_of_level;
  RowsView<float> sd;
};

struct IncomeModel {
  // `scalars` has these rows. The typical income is scale - shift, rounded after the subtraction.
  enum Scalar : std::uint8_t { unit_sd, largest_sd, power, scale, shift, typical, scalar_count };

  RowsView<float> coefficients;
  RowsView<float> variance_coefficients;
  RowsView<float> scalars;
  std::vector<IncomeEffect> effects;
  std::uint64_t seed;
};

// Each matrix has a row for each household.
struct Households {
  RowsView<std::int64_t> numbers;
  RowsView<float> columns;
  RowsView<float> variance_columns;
  RowsView<std::int64_t> levels;
  RowsView<float> slopes;  // With no columns, every slope is one.
  RowsView<double> weights;
  RowsView<double> lines;
};

// A sum over households of the weight times a function of the income y and the line z.
struct IncomeSum {
  enum class Term : std::uint8_t {
    square,
    poor,             // 1 where y < z
    gap,              // 1 - y / z there
    squared_gap,      // its square
    positive_income,  // y where y > 0
    log,              // log y there
    income_log
  };

  Term term;
  // The line is the draw's value, times this column of the households' lines unless it is -1.
  Vector line;
  Index line_column;
};

// Simulates some draws for households that are sorted into groups of the given sizes. The result
// has a row for each sum and draw, and a column for each group. The weighted incomes' own sum comes
// before the others. `incomes` is filled too unless it has no rows: it has one for each draw. No
// result depends on what else the call simulates.
ByRows<double> simulate_incomes(const IncomeModel& model, const Households& households,
                                const Indices& sizes, const std::vector<IncomeSum>& sums,
                                Span draws, Index threads, Eigen::Ref<ByRows<float>> incomes);

// What is wanted of each group's sorted incomes. The results come in this order.
struct OrderStatistics {
  bool gini;
  bool quintile_share;
  Vector probabilities;
  // For households of equal weight, these quantiles can be those of R's default, its type 7.
  bool interpolates;

  [[nodiscard]] Index count() const {
    return (gini ? 1 : 0) + (quintile_share ? 1 : 0) + probabilities.size();
  }
};

// The result has a row for each statistic and row of `incomes`, and a column for each group.
// Households of no weight are left out, and a statistic that is not defined is NaN.
ByRows<double> order_statistics(const RowsView<float>& incomes,
                                const Eigen::Ref<const Vector>& weights, const Indices& sizes,
                                const OrderStatistics& wanted, Index threads);

// The groups' rows, after checking that their sizes add up to `rows`.
std::vector<Span> rows_of_groups(const Indices& sizes, Index rows);

}  // namespace smallarea
