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

// Neighbours often have the same levels and slopes, whose effects are then found only once.
bool has_other_effects_than_last(const Households& households, Index row) {
  const auto differs = [row](const auto& matrix) {
    const auto* own = row_at(matrix, row);
    return std::mismatch(own, own + matrix.cols(), own - matrix.outerStride()).first !=
           own + matrix.cols();
  };
  return differs(households.levels) || differs(households.slopes);
}

// Simulates one block of draws, a tile of households at a time.
class IncomeBlock {
 public:
  IncomeBlock(const IncomeModel& model, const Households& households,
              const std::uint8_t* starts_run, Index block)
      : model_(model), households_(households), starts_run_(starts_run), block_(block) {}

  const DrawTile<float>& incomes_of(Span tile) {
    find_effects(tile);
    start_with_errors_and_effects(tile);
    add_products(households_.columns, model_.coefficients, tile, values_);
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
  template <Index Width = 7>
  void add_products(const RowsView<float>& columns, const RowsView<float>& coefficients, Span tile,
                    DrawTile<float>& out, Index first = 0) const {
    for (; first + Width <= columns.cols(); first += Width) {
      dispatch([&, tile, first] {
        std::array<DrawLanes<float>, Width> by;
        for (Index k = 0; k < Width; ++k) by[k] = copy_of(coefficients, first + k);
        const float* x = row_at(columns, tile.first) + first;
        const Index stride = columns.outerStride();
        for (Index i = 0; i < tile.count; ++i) {
          std::array<float, Width> row;
          for (Index k = 0; k < Width; ++k) row[k] = x[i * stride + k];
          for_draw_lanes([&](Index lane) {
            float sum = out[i][lane];
#pragma GCC unroll 7
            for (Index k = 0; k < Width; ++k) sum += row[k] * by[k][lane];
            out[i][lane] = sum;
          });
        }
      });
    }
    if constexpr (Width > 1) add_products<Width - 1>(columns, coefficients, tile, out, first);
  }

  // Cuts the tile into runs of households with the same effects, and sums those for each run.
  void find_effects(Span tile) {
    runs_ = 0;
    for (Index i = 0; i < tile.count; ++i) {
      if (i == 0 || starts_run_[tile.first + i] != 0) run_starts_[runs_++] = i;
    }
    run_starts_[runs_] = tile.count;
    std::fill_n(effects_.begin(), runs_, DrawLanes<float>{});
    for (Index k = 0; k < std::ssize(model_.effects); ++k) add_effect(k, tile);
  }

  void add_effect(Index k, Span tile) {
    const IncomeEffect& effect = model_.effects[k];
    std::array<const float*, kDrawTileRows> values;
    Index fresh = 0;
    for (Index run = 0; run < runs_; ++run) {
      const std::int64_t level = households_.levels(tile.first + run_starts_[run], k);
      if (level >= effect.row_of_level.size()) {
        if (fresh == 0 || items_[fresh - 1] != level) items_[fresh++] = level;
        values[run] = work_[fresh - 1].data();
      } else {
        require(level >= 0 && effect.row_of_level[level] >= 0, "a household's level is unknown");
        values[run] = lanes_at(effect.values, effect.row_of_level[level]);
      }
    }
    const CounterNormals normals{model_.seed, static_cast<std::uint32_t>(k + 1)};
    if (fresh > 0) normals.fill(items_, fresh, block_, work_);
    dispatch([&, tile, fresh] {
      const auto sd = copy_of(effect.sd, 0);
      for (Index i = 0; i < fresh; ++i) {
        for_draw_lanes([&](Index lane) { work_[i][lane] *= sd[lane]; });
      }
      const RowsView<float>& slopes = households_.slopes;
      for (Index run = 0; run < runs_; ++run) {
        const float slope =
            slopes.cols() > 0 ? row_at(slopes, tile.first + run_starts_[run])[k] : 1;
        const float* value = values[run];
        for_draw_lanes([&](Index lane) { effects_[run][lane] += slope * value[lane]; });
      }
    });
  }

  void start_with_errors_and_effects(Span tile) {
    const auto numbers = households_.numbers.col(0).segment(tile.first, tile.count);
    Eigen::Map<Eigen::VectorX<std::int64_t>>(items_.data(), tile.count) = numbers;
    CounterNormals{model_.seed, 0}.fill(items_, tile.count, block_, values_);
    const auto start = [this](auto sd_of) {
      for (Index run = 0; run < runs_; ++run) {
        for (Index i = run_starts_[run]; i < run_starts_[run + 1]; ++i) {
          for_draw_lanes([&](Index lane) {
            values_[i][lane] = effects_[run][lane] + sd_of(i, lane) * values_[i][lane];
          });
        }
      }
    };
    const bool varies = households_.variance_columns.cols() > 0;
    if (varies) {
      work_ = {};
      add_products(households_.variance_columns, model_.variance_coefficients, tile, work_);
    }
    dispatch([this, start, varies] {
      const auto sd = scalar(IncomeModel::unit_sd);
      const auto largest = scalar(IncomeModel::largest_sd);
      if (varies) {
        start([&](Index i, Index lane) {
          return single::at_most(sd[lane] * single::exp(single::at_most(work_[i][lane], 80)),
                                 largest[lane]);
        });
      } else {
        start([&](Index, Index lane) { return single::at_most(sd[lane], largest[lane]); });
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
      // Two short loops overlap their rows better than one long one.
      for (Index i = 0; i < count; ++i) {
        for_draw_lanes([&](Index lane) {
          const auto [power_of_two, rest] = single::split_exp(values_[i][lane]);
          work_[i][lane] = scale[lane] * power_of_two;
          values_[i][lane] = rest;
        });
      }
      for (Index i = 0; i < count; ++i) {
        for_draw_lanes([&](Index lane) {
          // A shift that is far larger than the incomes would otherwise cancel their digits.
          const float level = work_[i][lane];
          const float base =
              single::choose(level == scale[lane], typical[lane], level - shift[lane]);
          values_[i][lane] = base + level * single::expm1_of_rest(values_[i][lane]);
        });
      }
    });
  }

  const IncomeModel& model_;
  const Households& households_;
  const std::uint8_t* starts_run_;
  Index block_;
  Index runs_ = 0;
  std::array<Index, kDrawTileRows + 1> run_starts_;
  std::array<std::int64_t, kDrawTileRows> items_{};
  DrawTile<float> effects_;
  DrawTile<float> values_;
  DrawTile<float> work_;
};

// Unlike a comparison, this never becomes a branch around the arithmetic that follows it.
double twice_positive_part(double x) { return x + std::abs(x); }

// Adds up the terms of one block of draws in double precision, a tile of households at a time.
class BlockSums {
 public:
  BlockSums(const std::vector<IncomeSum>& sums, const Households& households, Index block)
      : sums_(sums), households_(households), block_(block), totals_(sums.size() + 1) {}

  void add(Span tile, const DrawTile<float>& incomes) {
    dispatch([&, tile] {
      DrawLanes<double> running = totals_[0];
      for (Index i = 0; i < tile.count; ++i) {
        const double weight = weights_[i] = *row_at(households_.weights, tile.first + i);
        for_draw_lanes([&](Index lane) {
          incomes_[i][lane] = incomes[i][lane];
          running[lane] += weight * incomes_[i][lane];
        });
      }
      totals_[0] = running;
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
      double* totals = totals_[k + 1].data();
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
      case square:
        add([](double y, double) { return y * y; });
        break;
      case poor:
        add([](double y, double z) { return lane::choose(y < z, 1, 0); });
        break;
      case gap:
        add_terms(k, tile, shortfall, [](double z) { return 0.5 / z; });
        break;
      case squared_gap:
        add_terms(
            k, tile, [=](double y, double z) { return lane::square(shortfall(y, z)); },
            [](double z) { return lane::square(0.5 / z); });
        break;
      case positive_income:
        add([](double y, double) { return twice_positive_part(y) / 2; });
        break;
      case log:
        add(log_if_positive);
        break;
      case income_log:
        add([=](double y, double z) { return y * log_if_positive(y, z); });
        break;
    }
  }

  const std::vector<IncomeSum>& sums_;
  const Households& households_;
  Index block_;
  std::vector<DrawLanes<double>> totals_;  // The incomes' own comes first.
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
  const Index sum_count = std::ssize(sums) + 1;
  Matrix partial(sum_count * draws.count, std::ssize(segments));
  std::vector<std::uint8_t> starts_run(rows);
  parallel_for(std::ssize(segments), threads, [&](Index k) {
    for (Index row = segments[k].rows.first + 1; row < segments[k].rows.end(); ++row) {
      starts_run[row] = has_other_effects_than_last(households, row) ? 1 : 0;
    }
  });

  parallel_for(std::ssize(segments) * blocks, threads, [&](Index task) {
    const Span segment = segments[task / blocks].rows;
    const Index block = first_block + task % blocks;
    const Index origin = block * kDrawLanes - draws.first;  // The first lane has this row.
    const Index first_lane = std::max<Index>(-origin, 0);
    const Index end_lane = std::min(kDrawLanes, draws.count - origin);
    IncomeBlock simulated(model, households, starts_run.data(), block);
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
