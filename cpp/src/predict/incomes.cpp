// The vector lanes run across draws. A household's covariates are then read once for a block of
// draws, its effects lie side by side, and a small group wastes no lanes.
#include "smallarea/predict/incomes.hpp"

#include <algorithm>

#include "smallarea/math/counter_normals.hpp"
#include "smallarea/math/parallel.hpp"
#include "smallarea/math/single.hpp"

namespace smallarea {
namespace {

// A large group is summed in segments of this size, whatever the threads, and they are then added.
constexpr Index kSegmentHouseholds = 2048;

template <class Value>
const Value* row_at(const RowsView<Value>& matrix, Index row) {
  return matrix.data() + row * matrix.outerStride();
}

// Simulates one block of draws, a tile of households at a time.
class IncomeBlock {
 public:
  IncomeBlock(const IncomeModel& model, const Households& households, Index block)
      : model_(model), households_(households), block_(block) {}

  const DrawTile<float>& incomes_of(Span tile) {
    start_with_errors(tile);
    add_products(households_.columns, model_.coefficients, tile, values_);
    for (Index k = 0; k < std::ssize(model_.effects); ++k) add_effect(k, tile);
    transform_back(tile.count);
    return values_;
  }

 private:
  [[nodiscard]] const float* lanes_at(const RowsView<float>& matrix, Index row) const {
    return row_at(matrix, row) + block_ * kDrawLanes;
  }

  [[nodiscard]] DrawLanes<float> copy_of(const RowsView<float>& matrix, Index row) const {
    DrawLanes<float> copy;
    for_draw_lanes([&, lanes = lanes_at(matrix, row)](Index lane) { copy[lane] = lanes[lane]; });
    return copy;
  }

  [[nodiscard]] DrawLanes<float> scalar(IncomeModel::Scalar which) const {
    return copy_of(model_.scalars, which);
  }

  // Adds the products of the columns from `first` on. Several in one loop load the tile only once.
  template <Index Width = 6>
  void add_products(const RowsView<float>& columns, const RowsView<float>& coefficients, Span tile,
                    DrawTile<float>& out, Index first = 0) const {
    for (; first + Width <= columns.cols(); first += Width) {
      dispatch([&, tile, first] {
        std::array<DrawLanes<float>, Width> by;
        for (Index k = 0; k < Width; ++k) by[k] = copy_of(coefficients, first + k);
        for (Index i = 0; i < tile.count; ++i) {
          std::array<float, Width> x;
          for (Index k = 0; k < Width; ++k) x[k] = row_at(columns, tile.first + i)[first + k];
          for_draw_lanes([&](Index lane) {
            float sum = out[i][lane];
#pragma GCC unroll 6
            for (Index k = 0; k < Width; ++k) sum += x[k] * by[k][lane];
            out[i][lane] = sum;
          });
        }
      });
    }
    if constexpr (Width > 1) add_products<Width / 2>(columns, coefficients, tile, out, first);
  }

  void start_with_errors(Span tile) {
    const auto numbers = households_.numbers.col(0).segment(tile.first, tile.count);
    Eigen::Map<Eigen::VectorX<std::int64_t>>(items_.data(), tile.count) = numbers;
    CounterNormals{model_.seed, 0}.fill(items_, tile.count, block_, values_);
    const bool varies = households_.variance_columns.cols() > 0;
    if (varies) {
      work_ = {};
      add_products(households_.variance_columns, model_.variance_coefficients, tile, work_);
    }
    dispatch([this, tile, varies] {
      const auto sd = scalar(IncomeModel::unit_sd);
      const auto largest = scalar(IncomeModel::largest_sd);
      for (Index i = 0; i < tile.count; ++i) {
        if (varies) {
          for_draw_lanes([&](Index lane) {
            const float ratio = single::exp(single::at_most(work_[i][lane], 80)).value();
            values_[i][lane] *= single::at_most(sd[lane] * ratio, largest[lane]);
          });
        } else {
          for_draw_lanes(
              [&](Index lane) { values_[i][lane] *= single::at_most(sd[lane], largest[lane]); });
        }
      }
    });
  }

  // Neighbours are often of one level, whose effect is then found once.
  void add_effect(Index k, Span tile) {
    const IncomeEffect& effect = model_.effects[k];
    struct Run {
      const float* value;
      Index end;
    };
    std::array<Run, kDrawTileRows> runs;
    Index count = 0;
    Index fresh = 0;
    const auto levels = households_.levels.col(k).segment(tile.first, tile.count);
    for (Index i = 0; i < tile.count;) {
      const std::int64_t level = levels[i];
      while (i < tile.count && levels[i] == level) ++i;
      if (level >= effect.row_of_level.size()) {
        runs[count++] = {work_[fresh].data(), i};
        items_[fresh++] = level;
      } else {
        require(level >= 0 && effect.row_of_level[level] >= 0, "a household's level is unknown");
        runs[count++] = {lanes_at(effect.values, effect.row_of_level[level]), i};
      }
    }
    if (fresh > 0) {
      CounterNormals{model_.seed, static_cast<std::uint32_t>(k + 1)}.fill(items_, fresh, block_,
                                                                          work_);
    }
    dispatch([&, tile, count, fresh] {
      const auto sd = copy_of(effect.sd, 0);
      for (Index i = 0; i < fresh; ++i) {
        for_draw_lanes([&](Index lane) { work_[i][lane] *= sd[lane]; });
      }
      const float one = 1;
      const bool has_slopes = households_.slopes.cols() > 0;
      const float* slopes = has_slopes ? row_at(households_.slopes, tile.first) + k : &one;
      const Index stride = has_slopes ? households_.slopes.outerStride() : 0;
      for (Index run = 0, i = 0; run < count; ++run) {
        for (const float* value = runs[run].value; i < runs[run].end; ++i) {
          const float slope = slopes[i * stride];
          for_draw_lanes([&](Index lane) { values_[i][lane] += slope * value[lane]; });
        }
      }
    });
  }

  void transform_back(Index count) {
    dispatch([this, count] {
      const auto power = scalar(IncomeModel::power);
      if (std::ranges::any_of(power, [](float value) { return value != 0; })) {
        for (Index i = 0; i < count; ++i) {
          for_draw_lanes([&](Index lane) {
            const float t = values_[i][lane];
            const float x = power[lane] * t;
            const float log = single::choose(x <= -1, -100, single::log1p(x) / power[lane]);
            values_[i][lane] = single::choose(power[lane] == 0, t, log);
          });
        }
      }
      const auto scale = scalar(IncomeModel::scale);
      const auto shift = scalar(IncomeModel::shift);
      const auto typical = scalar(IncomeModel::typical);
      for (Index i = 0; i < count; ++i) {
        for_draw_lanes([&](Index lane) {
          // A shift that is far larger than the incomes would otherwise cancel their digits.
          const auto [power_of_two, excess] = single::exp(values_[i][lane]);
          const float level = scale[lane] * power_of_two;
          const float base = single::choose(power_of_two == 1, typical[lane], level - shift[lane]);
          values_[i][lane] = base + level * excess;
        });
      }
    });
  }

  const IncomeModel& model_;
  const Households& households_;
  Index block_;
  DrawTile<float> values_;
  DrawTile<float> work_;
  std::array<std::int64_t, kDrawTileRows> items_{};
};

// Unlike a comparison, this never becomes a branch around the arithmetic that follows it.
double twice_positive_part(double x) { return x + std::abs(x); }

// Adds up the terms of one block of draws in double precision, a tile of households at a time.
class BlockSums {
 public:
  BlockSums(const std::vector<IncomeSum>& sums, const Households& households, Index block)
      : sums_(sums), households_(households), block_(block), totals_(sums.size()) {}

  void add(Span tile, const DrawTile<float>& incomes) {
    dispatch([&, tile] {
      for (Index i = 0; i < tile.count; ++i) {
        weights_[i] = *row_at(households_.weights, tile.first + i);
        for_draw_lanes([&](Index lane) { incomes_[i][lane] = incomes[i][lane]; });
      }
    });
    for (Index k = 0; k < std::ssize(sums_); ++k) add_sum(k, tile);
  }

  [[nodiscard]] double total(Index k, Index lane) const { return totals_[k][lane]; }

 private:
  const DrawTile<double>& over_own_lines(Index column, Span tile) {
    dispatch([&, tile] {
      for (Index i = 0; i < tile.count; ++i) {
        const double line = row_at(households_.lines, tile.first + i)[column];
        for_draw_lanes([&](Index lane) { ratios_[i][lane] = incomes_[i][lane] / line; });
      }
    });
    return ratios_;
  }

  // Adds each household's weight times `term(y, z)`, and then scales that by `factor(z)`.
  template <class Term, class Factor>
  void add_terms(Index k, Span tile, Term term, Factor factor) {
    const Index column = sums_[k].line_column;
    const DrawTile<double>& incomes = column < 0 ? incomes_ : over_own_lines(column, tile);
    const double* lines = sums_[k].line.data() + block_ * kDrawLanes;
    dispatch([&, tile, lines] {
      DrawLanes<double> running{};
      for (Index i = 0; i < tile.count; ++i) {
        const double weight = weights_[i];
        for_draw_lanes(
            [&](Index lane) { running[lane] += weight * term(incomes[i][lane], lines[lane]); });
      }
      double* totals = totals_[k].data();
      for_draw_lanes([&](Index lane) { totals[lane] += running[lane] * factor(lines[lane]); });
    });
  }

  void add_sum(Index k, Span tile) {
    const auto add = [&](auto term) { add_terms(k, tile, term, [](double) { return 1.0; }); };
    const auto log_if_positive = [](double y, double) {
      return lane::log(lane::choose(y > 0, y, 1));
    };
    const auto shortfall = [](double y, double z) { return twice_positive_part(z - y); };
    using enum IncomeSum::Term;
    switch (sums_[k].term) {
      case income:
        return add([](double y, double) { return y; });
      case square:
        return add([](double y, double) { return y * y; });
      case poor:
        return add([](double y, double z) { return lane::choose(y < z, 1, 0); });
      case gap:
        return add_terms(k, tile, shortfall, [](double z) { return 0.5 / z; });
      case squared_gap:
        return add_terms(
            k, tile, [=](double y, double z) { return lane::square(shortfall(y, z)); },
            [](double z) { return lane::square(0.5 / z); });
      case positive_income:
        return add([](double y, double) { return twice_positive_part(y) / 2; });
      case log:
        return add(log_if_positive);
      case income_log:
        return add([=](double y, double z) { return y * log_if_positive(y, z); });
    }
  }

  const std::vector<IncomeSum>& sums_;
  const Households& households_;
  Index block_;
  std::vector<DrawLanes<double>> totals_;
  std::array<double, kDrawTileRows> weights_;
  DrawTile<double> incomes_;
  DrawTile<double> ratios_;
};

void check_shapes(const IncomeModel& model, const Households& households,
                  const std::vector<IncomeSum>& sums, Span draws) {
  const Index width = model.scalars.cols();
  require(model.scalars.rows() == IncomeModel::scalar_count && width % kDrawLanes == 0 &&
              model.coefficients.cols() == width && model.variance_coefficients.cols() == width,
          "the model must have the same whole blocks of draws throughout");
  require(draws.first >= 0 && draws.count >= 0 && draws.count <= width - draws.first,
          "the draws must be among the model's");
  for (const IncomeEffect& effect : model.effects) {
    require(effect.values.cols() == width && effect.sd.cols() == width && effect.sd.rows() == 1 &&
                (effect.row_of_level.array() < effect.values.rows()).all(),
            "an effect must have the model's draws, and the rows that its levels name");
  }
  const Index rows = households.numbers.rows();
  const auto has = [rows](const auto& matrix, Index columns) {
    return matrix.rows() == rows && matrix.cols() == columns;
  };
  const Index effects = std::ssize(model.effects);
  require(has(households.numbers, 1) && has(households.weights, 1) &&
              has(households.columns, model.coefficients.rows()) &&
              has(households.variance_columns, model.variance_coefficients.rows()) &&
              has(households.levels, effects) && households.lines.rows() == rows &&
              (has(households.slopes, 0) || has(households.slopes, effects)),
          "the households' arrays must have the same rows, and the model's columns");
  for (const IncomeSum& sum : sums) {
    require(sum.line.size() == width && sum.line_column < households.lines.cols(),
            "a line must have the model's draws, and name one of the households' lines");
  }
}

struct IncomeSegment {
  Index group;
  Span rows;
};

std::vector<IncomeSegment> segments_of(const std::vector<Span>& groups) {
  std::vector<IncomeSegment> segments;
  for (Index group = 0; group < std::ssize(groups); ++group) {
    const Span rows = groups[group];
    for (Index first = rows.first; first < rows.end(); first += kSegmentHouseholds) {
      segments.push_back({group, {first, std::min(kSegmentHouseholds, rows.end() - first)}});
    }
  }
  return segments;
}

}  // namespace

std::vector<Span> rows_of_groups(const Indices& sizes, Index rows) {
  std::vector<Span> groups;
  Index first = 0;
  for (const Index size : sizes) {
    require(size >= 0 && size <= rows - first, "the groups' sizes must add up to the rows");
    groups.push_back({first, size});
    first += size;
  }
  require(first == rows, "the groups' sizes must add up to the rows");
  return groups;
}

ByRows<double> simulate_incomes(const IncomeModel& model, const Households& households,
                                const Indices& sizes, const std::vector<IncomeSum>& sums,
                                Span draws, Index threads, Eigen::Ref<ByRows<float>> incomes) {
  check_shapes(model, households, sums, draws);
  const Index rows = households.numbers.rows();
  const bool keeps = incomes.rows() > 0;
  require(!keeps || (incomes.rows() == draws.count && incomes.cols() == rows),
          "incomes must have a row for each draw, and a column for each household");
  const std::vector<IncomeSegment> segments = segments_of(rows_of_groups(sizes, rows));
  const Index first_block = draws.first / kDrawLanes;
  const Index blocks = (draws.end() + kDrawLanes - 1) / kDrawLanes - first_block;
  const Index sum_count = std::ssize(sums);
  Matrix partial(sum_count * draws.count, std::ssize(segments));

  parallel_for(std::ssize(segments) * blocks, threads, [&](Index task) {
    const Span segment = segments[task / blocks].rows;
    const Index block = first_block + task % blocks;
    const Index origin = block * kDrawLanes - draws.first;  // The first lane has this row.
    const Index first_lane = std::max<Index>(-origin, 0);
    const Index end_lane = std::min(kDrawLanes, draws.count - origin);
    IncomeBlock simulated(model, households, block);
    BlockSums totals(sums, households, block);
    for (Index first = segment.first; first < segment.end(); first += kDrawTileRows) {
      const Span tile{first, std::min(kDrawTileRows, segment.end() - first)};
      const DrawTile<float>& values = simulated.incomes_of(tile);
      totals.add(tile, values);
      for (Index lane = first_lane; keeps && lane < end_lane; ++lane) {
        float* kept = &incomes(origin + lane, first);
        for (Index i = 0; i < tile.count; ++i) kept[i] = values[i][lane];
      }
    }
    for (Index k = 0; k < sum_count; ++k) {
      for (Index lane = first_lane; lane < end_lane; ++lane) {
        partial(k * draws.count + origin + lane, task / blocks) = totals.total(k, lane);
      }
    }
  });

  ByRows<double> result = ByRows<double>::Zero(partial.rows(), sizes.size());
  for (Index k = 0; k < partial.cols(); ++k) result.col(segments[k].group) += partial.col(k);
  return result;
}

}  // namespace smallarea
