// An effect with fixed penalty matrices, such as a random walk: Q = sum_k matrices[k] / sd_k^2.
//
// There is an sd for each matrix, except that a last one may be fixed. The one vector holds their
// ranks. Those add up to the size, so that the determinant is a product over the matrices.
#include <cmath>

#include "smallarea/model/effect.hpp"

namespace smallarea {
namespace {

class PenalisedEffect final : public Effect {
 public:
  explicit PenalisedEffect(const EffectInputs& inputs)
      : Effect(inputs), precision_(size(), inputs.matrices) {
    const Index fixed = std::ssize(inputs.matrices) - std::ssize(parameters());
    require(inputs.vectors.size() == 1 && inputs.vectors[0].size() == std::ssize(inputs.matrices) &&
                (fixed == 0 || fixed == 1),
            "there must be an sd and a rank for each matrix");
    ranks_ = inputs.vectors[0];
    require(ranks_.sum() == static_cast<double>(size()) && ranks_.minCoeff() >= 0,
            "the ranks must add up to the size");
  }

  [[nodiscard]] std::vector<DesignMatrix::Entry> precision_entries() const override {
    return precision_.entries();
  }

  void append_precision(ParameterValues values, std::vector<double>& out) const override {
    std::vector<double> weights;
    for (const double sd : values) weights.push_back(1 / (sd * sd));
    weights.resize(ranks_.size(), 1);
    precision_.append(weights, out);
  }

  [[nodiscard]] double log_root_determinant(ParameterValues values) const override {
    double sum = 0;
    for (Index k = 0; k < std::ssize(values); ++k) sum -= ranks_[k] * std::log(values[k]);
    return sum;
  }

 private:
  MatrixSum precision_;
  Vector ranks_;
};

const RegisteredEffect<PenalisedEffect> kPenalisedEffect("penalised");

}  // namespace
}  // namespace smallarea
