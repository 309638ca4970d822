#include "smallarea/math/segments.hpp"

#include <algorithm>
#include <type_traits>

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr Index kLongestUnrolled = 8;

// Passes a short length as a constant, so that the compiler can vectorise across the runs.
template <Index Candidate = 1, class Visitor>
void with_length(Index length, Visitor visitor) {
  if constexpr (Candidate > kLongestUnrolled) {
    visitor(length);
  } else if (length == Candidate) {
    visitor(std::integral_constant<Index, Candidate>{});
  } else {
    with_length<Candidate + 1>(length, visitor);
  }
}

// Calls `visitor(first run, runs, first row, length)` for each stretch of equally long runs.
template <class Visitor>
void for_stretches(Span runs, const Index* starts, const Index* stretch_end, Visitor visitor) {
  dispatch([=] {
    for (Index run = runs.first; run < runs.end(); run = stretch_end[run]) {
      with_length(starts[run + 1] - starts[run], [=](auto length) {
        visitor(run - runs.first, std::min(stretch_end[run], runs.end()) - run,
                starts[run] - starts[runs.first], length);
      });
    }
  });
}

template <Index Length>
void sum_runs(Index count, std::integral_constant<Index, Length> /*length*/,
              const double* __restrict values, const double* __restrict weights,
              double* __restrict plain, double* __restrict weighted) {
  for (Index run = 0; run < count; ++run) {
    double sum = 0;
    double product = 0;
#pragma GCC unroll 8
    for (Index i = 0; i < Length; ++i) {
      sum += values[run * Length + i];
      product += values[run * Length + i] * weights[run * Length + i];
    }
    plain[run] = sum;
    weighted[run] = product;
  }
}

void sum_runs(Index count, Index length, const double* values, const double* weights, double* plain,
              double* weighted) {
  for (Index run = 0; run < count; ++run, values += length, weights += length) {
    double sum = 0;
    double product = 0;
#pragma omp simd reduction(+ : sum, product)
    for (Index i = 0; i < length; ++i) {
      sum += values[i];
      product += values[i] * weights[i];
    }
    plain[run] = sum;
    weighted[run] = product;
  }
}

}  // namespace

Segments::Segments(const Indices& lengths)
    : starts_(lengths.size() + 1), stretch_end_(lengths.size()) {
  starts_[0] = 0;
  for (Index run = 0; run < count(); ++run) {
    starts_[run + 1] = starts_[run] + lengths[run];
    run_of_.insert(run_of_.end(), lengths[run], static_cast<std::int32_t>(run));
  }
  for (Index run = count() - 1; run >= 0; --run) {
    const bool continues = run + 1 < count() && lengths[run + 1] == lengths[run];
    stretch_end_[run] = continues ? stretch_end_[run + 1] : run + 1;
  }
}

void Segments::sum(Span runs, const double* values, const double* weights, double* plain,
                   double* weighted) const {
  for_stretches(runs, starts_.data(), stretch_end_.data(),
                [=](Index first, Index count, Index row, auto length) {
                  sum_runs(count, length, values + row, weights + row, plain + first,
                           weighted + first);
                });
}

void Segments::spread(Span runs, const double* values, double* out) const {
  for_stretches(runs, starts_.data(), stretch_end_.data(),
                [=](Index first, Index count, Index row, auto length) {
                  for (Index run = 0; run < count; ++run) {
                    const double value = values[first + run];
                    for (Index i = 0; i < length; ++i) out[row + run * length + i] = value;
                  }
                });
}

}  // namespace smallarea
