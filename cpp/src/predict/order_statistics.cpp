// Sorts each group's incomes in each draw, and reads the Gini and the quantiles off them.
#include <algorithm>
#include <bit>
#include <cmath>
#include <functional>
#include <numeric>

#include "smallarea/math/parallel.hpp"
#include "smallarea/math/simd.hpp"
#include "smallarea/predict/incomes.hpp"

namespace smallarea {
namespace {

// Beyond this size a sorting network is slower than a radix sort, since it makes more comparisons.
constexpr Index kLargestNetwork = 2048;
// A cumulative share counts as equal to a probability within this, which allows for rounding.
constexpr double kShareTolerance = 1e-12;

// These turn a float into an integer that sorts alike, and back.
std::uint32_t sorting_key(float value) {
  const auto bits = std::bit_cast<std::uint32_t>(value);
  return bits ^ (-(bits >> 31) | 0x80000000U);
}

double income_of_key(std::uint32_t key) {
  return std::bit_cast<float>(key ^ (((key >> 31) - 1) | 0x80000000U));
}

// The households of a group that have some weight.
struct GroupMembers {
  std::vector<std::uint32_t> places;  // They are counted from the group's first row.
  const double* weights;
  double total = 0;
  bool weighted = false;
  bool has_single_weights = true;  // Single precision holds them exactly, as it does counts.

  GroupMembers(const double* all_weights, Span rows) : weights(all_weights + rows.first) {
    places.reserve(rows.count);
    for (Index i = 0; i < rows.count; ++i) {
      if (!(weights[i] > 0)) continue;
      places.push_back(static_cast<std::uint32_t>(i));
      total += weights[i];
      has_single_weights = has_single_weights && static_cast<float>(weights[i]) == weights[i];
      weighted = weighted || weights[i] != weights[places.front()];
    }
    if (!weighted) total = static_cast<double>(size());
  }

  [[nodiscard]] Index size() const { return std::ssize(places); }
};

// The Gini's sums for one draw, or for each of a block. They take the incomes in rising order.
template <std::size_t Draws>
struct GiniSums {
  std::array<double, Draws> below{};
  std::array<double, Draws> held{};
  std::array<double, Draws> ranked{};

  void add(Index draw, double income, double weight) {
    held[draw] += weight * income;
    ranked[draw] += weight * income * (2 * below[draw] + weight);
    below[draw] += weight;
  }

  [[nodiscard]] double gini(Index draw) const {
    // Rounding can take the Gini of equal incomes below zero.
    return held[draw] > 0 ? std::max(ranked[draw] / (below[draw] * held[draw]) - 1, 0.0) : kNaN;
  }
};

// A group's incomes in rising order, with their weights. Both are functions of the rank.
template <class Income, class Weight>
struct SortedIncomes {
  Index size;
  double total;
  Income income;
  Weight weight;

  // A search for a higher quantile goes on from where the last one ended.
  struct Search {
    Index rank = 0;
    double below = 0;
  };

  // Finds the first income at which the cumulative weight reaches `least`.
  void find(double least, Search& search) const {
    auto [i, below] = search.below < least ? search : Search{};
    while (i + 1 < size && below + weight(i) < least) below += weight(i++);
    search = {i, below};
  }

  // The first income whose cumulative share reaches the probability, or the mean of it and the next
  // if the share equals the probability.
  [[nodiscard]] double quantile(double probability, Search& search) const {
    find((probability - kShareTolerance) * total, search);
    const auto [i, below] = search;
    const bool is_tied =
        i + 1 < size && below + weight(i) <= (probability + kShareTolerance) * total;
    return is_tied ? (income(i) + income(i + 1)) / 2 : income(i);
  }

  [[nodiscard]] double interpolated_quantile(double probability, Search& search) const {
    const double place = probability * (total - 1);
    const double before = std::floor(place);
    find(before + 0.5, search);
    Search next = search;
    find(before + 1.5, next);
    return income(search.rank) + (place - before) * (income(next.rank) - income(search.rank));
  }

  // The mean of the incomes from one end, for as long as they `belong`.
  template <class Belongs>
  [[nodiscard]] double tail_mean(Index first, Index step, Belongs belongs) const {
    double weights = 0;
    double sum = 0;
    for (Index i = first; i >= 0 && i < size && belongs(income(i)); i += step) {
      weights += weight(i);
      sum += weight(i) * income(i);
    }
    return weights > 0 ? sum / weights : kNaN;
  }

  [[nodiscard]] double quintile_share() const {
    Search search;
    const double lower = quantile(0.2, search);
    const double upper = quantile(0.8, search);
    const double bottom = tail_mean(0, 1, [=](double y) { return y <= lower; });
    const double top = tail_mean(size - 1, -1, [=](double y) { return y > upper; });
    return bottom > 0 ? top / bottom : kNaN;
  }
};

// Writes the statistics of one group in one draw.
struct StatisticsWriter {
  const OrderStatistics* wanted;
  ByRows<double>* result;
  Index draws;
  Index group;

  template <class Income, class Weight>
  void operator()(Index draw, Index size, double total, Income income, Weight weight) const {
    GiniSums<1> sums;
    for (Index i = 0; wanted->gini && i < size; ++i) sums.add(0, income(i), weight(i));
    with_gini(sums.gini(0), draw, size, total, income, weight);
  }

  template <class Income, class Weight>
  void with_gini(double gini, Index draw, Index size, double total, Income income,
                 Weight weight) const {
    using Sorted = SortedIncomes<Income, Weight>;
    const Sorted sorted{size, total, income, weight};
    Index statistic = 0;
    const auto write = [&](double value) { (*result)(statistic++* draws + draw, group) = value; };
    if (wanted->gini) write(gini);
    if (wanted->quintile_share) write(sorted.quintile_share());
    typename Sorted::Search search;
    for (const double probability : wanted->probabilities) {
      write(wanted->interpolates ? sorted.interpolated_quantile(probability, search)
                                 : sorted.quantile(probability, search));
    }
  }
};

// Batcher's merge exchange (Knuth, algorithm 5.2.2 M). Its comparisons do not depend on the data,
// so it sorts a block of draws at once, one in each lane.
template <class Exchange>
void merge_exchange(Index size, Exchange exchange) {
  dispatch([=] {
    const auto top = static_cast<Index>(std::bit_ceil(static_cast<std::size_t>(size)) / 2);
    for (Index p = top; p > 0; p /= 2) {
      for (Index q = top, r = 0, distance = p;; distance = q - p, q /= 2, r = p) {
        // This visits each i whose bit p equals r.
        for (Index i = r; i + distance < size; i = (((i | p) + 1) & ~p) | r) {
          exchange(i, i + distance);
        }
        if (q == p) break;
      }
    }
  });
}

using KeyRows = std::vector<DrawLanes<std::uint32_t>>;

// Sorts each lane of the keys. If there are places, they move with the keys.
void sort_lanes(KeyRows& keys, KeyRows& places) {
  const Index size = std::ssize(keys);
  // This returns a mask of ones if the two keys changed places. It has no condition, which a
  // compiler would turn into slow conditional stores.
  const auto order_keys = [key = keys.data()](Index low, Index high, Index lane) {
    const std::uint32_t a = key[low][lane];
    const std::uint32_t b = key[high][lane];
    const std::uint32_t least = std::min(a, b);
    key[low][lane] = least;
    key[high][lane] = a ^ b ^ least;
    const std::uint32_t change = a ^ least;
    return -((change | -change) >> 31);
  };
  if (!places.empty()) {
    merge_exchange(size, [=, place = places.data()](Index low, Index high) {
      for_draw_lanes([=](Index lane) {
        const std::uint32_t a = place[low][lane];
        const std::uint32_t b = place[high][lane];
        const std::uint32_t change = order_keys(low, high, lane) & (a ^ b);
        place[low][lane] = a ^ change;
        place[high][lane] = b ^ change;
      });
    });
  } else {
    merge_exchange(size, [=](Index low, Index high) {
      for_draw_lanes([=](Index lane) { order_keys(low, high, lane); });
    });
  }
}

void describe_by_network(const RowsView<float>& incomes, Span rows, Span draws,
                         const GroupMembers& members, const StatisticsWriter& write) {
  const Index size = members.size();
  KeyRows keys(size);
  KeyRows places(members.weighted ? size : 0);
  dispatch([&] {
    const float* first = incomes.row(draws.first).data() + rows.first;
    DrawLanes<Index> offsets;  // Spare lanes repeat the last draw.
    for_draw_lanes([&](Index lane) {
      offsets[lane] = std::min(lane, draws.count - 1) * incomes.outerStride();
    });
    for (Index i = 0; i < size; ++i) {
      const float* own = first + members.places[i];
      std::uint32_t* key = keys[i].data();
      for_draw_lanes([&](Index lane) { key[lane] = sorting_key(own[offsets[lane]]); });
      if (members.weighted) places[i].fill(members.places[i]);
    }
  });
  sort_lanes(keys, places);
  const auto describe = [&](auto weight) {
    const GiniSums<kDrawLanes> sums = dispatch([&, key = keys.data()] {
      GiniSums<kDrawLanes> running;
      for (Index i = 0; write.wanted->gini && i < size; ++i) {
        for_draw_lanes(
            [&](Index lane) { running.add(lane, income_of_key(key[i][lane]), weight(i, lane)); });
      }
      return running;
    });
    for (Index lane = 0; lane < draws.count; ++lane) {
      write.with_gini(
          sums.gini(lane), draws.first + lane, size, members.total,
          [&](Index i) { return income_of_key(keys[i][lane]); },
          [&](Index i) { return weight(i, lane); });
    }
  };
  if (members.weighted) {
    describe([weights = members.weights, place = places.data()](Index i, Index lane) {
      return weights[place[i][lane]];
    });
  } else {
    describe([](Index, Index) { return 1.0; });
  }
}

// Returns `record(0)` to `record(size - 1)`, sorted by their low 32 bits.
template <class Make>
auto radix_sorted(Index size, Make record) {
  using Record = decltype(record(0));
  using Records = Eigen::Matrix<Record, Eigen::Dynamic, 1>;
  constexpr int digit_bits = 11;
  const auto digit = [](Record value, int pass) {
    return (static_cast<std::uint32_t>(value) >> (digit_bits * pass)) % (1U << digit_bits);
  };
  std::array<std::array<std::uint32_t, 1U << digit_bits>, 3> next{};
  Records from(size);
  Records to(size);
  for (Index i = 0; i < size; ++i) {
    const Record value = from[i] = record(i);
    for (int pass = 0; pass < 3; ++pass) ++next[pass][digit(value, pass)];
  }
  for (int pass = 0; pass < 3; ++pass) {
    std::exclusive_scan(next[pass].begin(), next[pass].end(), next[pass].begin(), 0U);
    // Finding several places before any is written keeps the loads from waiting on the stores.
    constexpr Index at_once = 8;
    Index i = 0;
    for (; i + at_once <= size; i += at_once) {
      std::array<Record, at_once> values;
      std::array<std::uint32_t, at_once> places;
      for (Index k = 0; k < at_once; ++k) values[k] = from[i + k];
      for (Index k = 0; k < at_once; ++k) places[k] = next[pass][digit(values[k], pass)]++;
      for (Index k = 0; k < at_once; ++k) to[places[k]] = values[k];
    }
    for (; i < size; ++i) to[next[pass][digit(from[i], pass)]++] = from[i];
    from.swap(to);
  }
  return from;
}

// Sorts `size` incomes by their keys. Each carries a tag, from which its weight is then found.
template <class Key, class Tag, class WeightOfTag>
void describe_weighted(Index size, Key key, Tag tag, WeightOfTag weight_of, double total,
                       Index draw, const StatisticsWriter& write) {
  const auto sorted = radix_sorted(
      size, [&](Index i) { return static_cast<std::uint64_t>(tag(i)) << 32 | key(i); });
  write(
      draw, size, total,
      [&](Index i) { return income_of_key(static_cast<std::uint32_t>(sorted[i])); },
      [&](Index i) -> double { return weight_of(static_cast<std::uint32_t>(sorted[i] >> 32)); });
}

// Quantiles need the order only of the incomes near them. The incomes are counted into bins by
// their leading bits, and each bin that holds no quantile is replaced by one income of its weight.
template <class Key>
void describe_quantiles(Key key, const GroupMembers& members, Index draw,
                        const StatisticsWriter& write) {
  const int dropped_bits =
      members.size() < 50'000 ? 20 : 18;  // Many bins would cost a small group.
  const double margin = 2 * kShareTolerance + (write.wanted->interpolates ? 2 / members.total : 0);
  const auto weight = [&](Index i) {
    return members.weighted ? members.weights[members.places[i]] : 1;
  };
  std::vector<double> bins(1U << (32 - dropped_bits));
  for (Index i = 0; i < members.size(); ++i) bins[key(i) >> dropped_bits] += weight(i);
  std::vector<std::uint8_t> is_near(bins.size());
  std::vector<std::uint32_t> keys;
  std::vector<double> weights;
  double below = 0;
  for (std::uint32_t bin = 0; bin < bins.size(); below += bins[bin++]) {
    if (bins[bin] == 0) continue;
    const auto probabilities = write.wanted->probabilities.array();
    if ((probabilities >= below / members.total - margin &&
         probabilities <= (below + bins[bin]) / members.total + margin)
            .any()) {
      is_near[bin] = 1;
    } else {
      keys.push_back(bin << dropped_bits);
      weights.push_back(bins[bin]);
    }
  }
  for (Index i = 0; i < members.size(); ++i) {
    if (is_near[key(i) >> dropped_bits] == 0) continue;
    keys.push_back(key(i));
    weights.push_back(weight(i));
  }
  describe_weighted(
      std::ssize(keys), [&](Index i) { return keys[i]; }, std::identity(),
      [&](std::uint32_t i) { return weights[i]; }, members.total, draw, write);
}

void describe_by_radix(const RowsView<float>& incomes, Span rows, Index draw,
                       const GroupMembers& members, const StatisticsWriter& write) {
  const float* drawn = incomes.row(draw).data() + rows.first;
  const std::uint32_t* places = members.places.data();
  const auto key = [=](Index i) { return sorting_key(drawn[places[i]]); };
  if (!write.wanted->gini && !write.wanted->quintile_share) {
    describe_quantiles(key, members, draw, write);
  } else if (members.weighted && members.has_single_weights) {
    // A weight that travels with its income need not be fetched from all over a large group.
    describe_weighted(
        members.size(), key,
        [&](Index i) {
          return std::bit_cast<std::uint32_t>(static_cast<float>(members.weights[places[i]]));
        },
        [](std::uint32_t tag) { return std::bit_cast<float>(tag); }, members.total, draw, write);
  } else if (members.weighted) {
    describe_weighted(
        members.size(), key, [=](Index i) { return places[i]; },
        [&](std::uint32_t place) { return members.weights[place]; }, members.total, draw, write);
  } else {
    const auto sorted = radix_sorted(members.size(), key);
    write(
        draw, members.size(), members.total, [&](Index i) { return income_of_key(sorted[i]); },
        [](Index) { return 1.0; });
  }
}

}  // namespace

ByRows<double> order_statistics(const RowsView<float>& incomes,
                                const Eigen::Ref<const Vector>& weights, const Indices& sizes,
                                const OrderStatistics& wanted, Index threads) {
  require(weights.size() == incomes.cols(), "weights must have one value for each household");
  require(all_below(sizes, Index{1} << 32), "a group must have under 2^32 households");
  const std::vector<Span> groups = rows_of_groups(sizes, incomes.cols());
  const Index draws = incomes.rows();
  struct Task {
    Index group;
    Span draws;
  };
  std::vector<GroupMembers> members;
  std::vector<Task> tasks;
  for (Index group = 0; group < std::ssize(groups); ++group) {
    const Index size = members.emplace_back(weights.data(), groups[group]).size();
    const Index step = size > kLargestNetwork ? 1 : kDrawLanes;
    for (Index first = 0; size > 0 && first < draws; first += step) {
      tasks.push_back({group, {first, std::min(step, draws - first)}});
    }
  }
  ByRows<double> result = ByRows<double>::Constant(wanted.count() * draws, sizes.size(), kNaN);
  parallel_for(std::ssize(tasks), threads, [&](Index task) {
    const auto [group, some_draws] = tasks[task];
    const StatisticsWriter write{&wanted, &result, draws, group};
    if (members[group].size() > kLargestNetwork) {
      describe_by_radix(incomes, groups[group], some_draws.first, members[group], write);
    } else {
      describe_by_network(incomes, groups[group], some_draws, members[group], write);
    }
  });
  return result;
}

}  // namespace smallarea
