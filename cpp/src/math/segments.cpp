#include "smallarea/math/segments.hpp"

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// In a shorter run, gathering a vector's lanes costs more than the vector saves.
constexpr Index kLongRun = 24;

}  // namespace

Segments::Segments(const Indices& lengths) : starts_(lengths.size() + 1) {
  starts_[0] = 0;
  for (Index run = 0; run < count(); ++run) {
    starts_[run + 1] = starts_[run] + lengths[run];
    run_of_.insert(run_of_.end(), lengths[run], static_cast<std::int32_t>(run));
  }
}

void Segments::sum(Span runs, const double* values, const double* weights, double* plain,
                   double* weighted) const {
  dispatch([=, starts = starts_.data() + runs.first] {
    for (Index run = 0; run < runs.count; ++run) {
      const Index end = starts[run + 1] - starts[0];
      Index i = starts[run] - starts[0];
      double sum = 0;
      double product = 0;
      if (end - i >= kLongRun) {
#pragma omp simd reduction(+ : sum, product)
        for (Index j = i; j < end; ++j) {
          sum += values[j];
          product += values[j] * weights[j];
        }
        i = end;
      }
      for (; i + 1 < end; i += 2) {
        sum += values[i] + values[i + 1];
        product += values[i] * weights[i] + values[i + 1] * weights[i + 1];
      }
      plain[run] = i < end ? sum + values[i] : sum;
      weighted[run] = i < end ? product + values[i] * weights[i] : product;
    }
  });
}

void Segments::spread(Span runs, const double* values, double* out) const {
  const Span span = rows(runs);
  vector_for(span.count, [=, run = run_of_.data() + span.first](Index i) {
    out[i] = values[run[i] - runs.first];
  });
}

}  // namespace smallarea
