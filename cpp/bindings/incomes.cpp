// Binds the simulation of a census.
#include "smallarea/predict/incomes.hpp"

#include "bindings.hpp"

namespace smallarea::bindings {
namespace {

template <class Value>
using StridedArray = py::array_t<Value, py::array::forcecast>;
using Singles = StridedArray<float>;
using EffectArrays = std::tuple<Singles, Indices, Singles>;

template <class Value>
RowsView<Value> rows_view(const StridedArray<Value>& array) {
  constexpr auto size = static_cast<Index>(sizeof(Value));
  require(array.ndim() == 2, "each array must have two dimensions");
  const Index rows = array.shape(0);
  const Index columns = array.shape(1);
  const Index stride = rows > 1 && columns > 0 ? array.strides(0) : columns * size;
  require(stride >= columns * size && stride % size == 0 &&
              (rows == 0 || columns < 2 || array.strides(1) == size),
          "each array must be stored by rows");
  return Eigen::Map<const ByRows<Value>, 0, Eigen::OuterStride<>>(
      array.data(), rows, columns, Eigen::OuterStride<>(stride / size));
}

ByRows<double> simulate_records(const Singles& coefficients, const Singles& variance_coefficients,
                                const Singles& scalars, const std::vector<EffectArrays>& effects,
                                std::uint64_t seed, const py::object& records, const Indices& sizes,
                                const std::vector<IncomeSum>& sums, Index first_draw, Index draws,
                                Index threads, Singles incomes) {
  IncomeModel model{
      rows_view(coefficients), rows_view(variance_coefficients), rows_view(scalars), {}, seed};
  for (const auto& [values, row_of_level, sd] : effects) {
    model.effects.push_back({rows_view(values), row_of_level, rows_view(sd)});
  }
  const StridedArray<std::int64_t> numbers(records["number"]);
  const Singles columns(records["columns"]);
  const Singles variance_columns(records["variance_columns"]);
  const StridedArray<std::int64_t> levels(records["levels"]);
  const Singles slopes(records["slopes"]);
  const StridedArray<double> weights(records["weight"]);
  const StridedArray<double> lines(records["lines"]);
  const Households households{rows_view(numbers), rows_view(columns), rows_view(variance_columns),
                              rows_view(levels),  rows_view(slopes),  rows_view(weights),
                              rows_view(lines)};
  const RowsView<float> shape = rows_view(incomes);
  Eigen::Map<ByRows<float>, 0, Eigen::OuterStride<>> kept(
      incomes.mutable_data(), shape.rows(), shape.cols(),
      Eigen::OuterStride<>(shape.outerStride()));
  const py::gil_scoped_release unlocked;
  return simulate_incomes(model, households, sizes, sums, {first_draw, draws}, threads, kept);
}

}  // namespace

void bind_incomes(py::module_& module) {
  using Term = IncomeSum::Term;
  module.attr("DRAW_LANES") = kDrawLanes;
  py::enum_<Term>(module, "IncomeTerm")
      .value("square", Term::square)
      .value("poor", Term::poor)
      .value("gap", Term::gap)
      .value("squared_gap", Term::squared_gap)
      .value("positive_income", Term::positive_income)
      .value("log", Term::log)
      .value("income_log", Term::income_log);
  py::class_<IncomeSum>(module, "IncomeSum")
      .def(py::init<Term, Vector, Index>(), "term"_a, "line"_a, "line_column"_a);
  module.def("simulate_incomes", simulate_records, "coefficients"_a, "variance_coefficients"_a,
             "scalars"_a, "effects"_a, "seed"_a, "records"_a, "sizes"_a, "sums"_a, "first_draw"_a,
             "draws"_a, "threads"_a, "incomes"_a.noconvert());
  module.def(
      "order_statistics",
      [](const Singles& incomes, const Eigen::Ref<const Vector>& weights, const Indices& sizes,
         bool gini, bool quintile_share, const Vector& probabilities, bool interpolates,
         Index threads) {
        const RowsView<float> view = rows_view(incomes);
        const py::gil_scoped_release unlocked;
        return order_statistics(view, weights, sizes,
                                {gini, quintile_share, probabilities, interpolates}, threads);
      },
      "incomes"_a, "weights"_a, "sizes"_a, "gini"_a, "quintile_share"_a, "probabilities"_a,
      "interpolates"_a, "threads"_a);
}

}  // namespace smallarea::bindings
