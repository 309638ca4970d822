// Stationary series in time, at any spacing. Levels that are d apart have the correlation rho^d.
//
// The parameters are the sd and rho. The one vector holds each level's gap from the level before
// it, or zero where a series starts.
#include <algorithm>
#include <cmath>

#include "smallarea/model/effect.hpp"

namespace smallarea {
namespace {

class AutoregressiveEffect final : public Effect {
 public:
  explicit AutoregressiveEffect(const EffectInputs& inputs) : Effect(inputs), kind_(size()) {
    require(parameters().size() == 2 && inputs.vectors.size() == 1 &&
                inputs.vectors[0].size() == size(),
            "there must be an sd and a rho, and a gap for each level");
    const Vector& gap = inputs.vectors[0];
    require(gap[0] == 0 && gap.allFinite() && gap.minCoeff() >= 0,
            "gap must start at zero, and never be negative");
    gaps_.assign(gap.begin(), gap.end());
    std::ranges::sort(gaps_);
    gaps_.erase(std::ranges::unique(gaps_).begin(), gaps_.end());
    counts_.resize(gaps_.size());
    for (Index j = 0; j < size(); ++j) {
      kind_[j] = std::ranges::lower_bound(gaps_, gap[j]) - gaps_.begin();
      ++counts_[kind_[j]];
    }
  }

  [[nodiscard]] std::vector<DesignMatrix::Entry> precision_entries() const override {
    std::vector<DesignMatrix::Entry> entries;
    for (Index j = 0; j < size(); ++j) {
      if (kind_[j] > 0) entries.emplace_back(j - 1, j);
      entries.emplace_back(j, j);
    }
    return entries;
  }

  void append_precision(ParameterValues values, std::vector<double>& out) const override {
    const std::vector<Step> of_kind = steps(values[0], values[1]);
    for (const Index kind : kind_) {
      const auto [multiple, precision] = of_kind[kind];
      if (kind > 0) {
        out.back() += multiple * multiple * precision;
        out.push_back(-multiple * precision);
      }
      out.push_back(precision);
    }
  }

  [[nodiscard]] double log_root_determinant(ParameterValues values) const override {
    const std::vector<Step> of_kind = steps(values[0], values[1]);
    double sum = 0;
    for (std::size_t k = 0; k < of_kind.size(); ++k)
      sum += counts_[k] * std::log(of_kind[k].precision);
    return sum / 2;
  }

 private:
  // A level is this multiple of the one before, plus noise of this precision.
  struct Step {
    double multiple;
    double precision;
  };

  [[nodiscard]] std::vector<Step> steps(double sd, double rho) const {
    std::vector<Step> found{{0, 1 / (sd * sd)}};
    for (std::size_t k = 1; k < gaps_.size(); ++k) {
      const double multiple = std::pow(rho, gaps_[k]);
      found.push_back({multiple, 1 / (sd * sd * (1 - multiple * multiple))});
    }
    return found;
  }

  std::vector<double> gaps_;  // the distinct ones, from zero up
  std::vector<double> counts_;
  Indices kind_;  // each level's place among those
};

const RegisteredEffect<AutoregressiveEffect> kAutoregressiveEffect("autoregression");

}  // namespace
}  // namespace smallarea
