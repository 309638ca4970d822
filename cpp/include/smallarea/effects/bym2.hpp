// The BYM2 effect of Riebler and others: sd (sqrt(1 - share) v + sqrt(share) u), where v is
// independent and u a scaled intrinsic autoregression.
//
// u sums to zero in each connected component. It is written D w, for a sparse basis D of such
// vectors, so that w has a proper sparse precision S and no constraint is left.
#pragma once

#include <cmath>

#include "smallarea/effects/effect.hpp"
#include "smallarea/effects/matrix_sum.hpp"
#include "smallarea/effects/scale_prior.hpp"
#include "smallarea/effects/uniform_prior.hpp"

namespace smallarea {

// The unknowns are the whole effect b of some `levels`, and then w. The first of the `terms` is the
// form |b - D w|^2, and the second w' S w. With no levels, v is left to the sites; without
// `has_share`, there is no v.
class Bym2Effect final : public Effect {
 public:
  Bym2Effect(const std::vector<SparseMatrix>& terms, Index levels, bool has_share,
             const ScalePrior& prior)
      : precision_(terms), levels_(levels), has_share_(has_share), prior_(prior) {
    require(terms.size() == 2 && (has_share || levels == 0),
            "there must be two terms, and a share for the levels");
  }

  [[nodiscard]] Index size() const override { return precision_.size(); }
  [[nodiscard]] Index hyperparameter_count() const override { return has_share_ ? 2 : 1; }
  [[nodiscard]] EffectParameters parameters(const double* h) const override {
    return {prior_.sd(h[0]), has_share_ ? UniformPrior{0}.value(h[1]) : 1};
  }
  [[nodiscard]] double log_prior(const double* h) const override {
    return prior_.log_density(h[0]) + (has_share_ ? UniformPrior::log_density(h[1]) : 0);
  }
  [[nodiscard]] std::vector<Design::Entry> precision_entries() const override {
    return precision_.entries();
  }
  void append_precision(EffectParameters parameters, std::vector<double>& values) const override {
    precision_.append(
        {levels_ > 0 ? std::pow(site_sd(parameters), -2) : 0, std::pow(spatial_sd(parameters), -2)},
        values);
  }
  [[nodiscard]] double log_root_determinant(EffectParameters parameters) const override {
    const double independent =
        levels_ > 0 ? static_cast<double>(levels_) * std::log(site_sd(parameters)) : 0;
    return -independent - static_cast<double>(size() - levels_) * std::log(spatial_sd(parameters));
  }
  [[nodiscard]] double site_sd(EffectParameters parameters) const override {
    return parameters[0] * std::sqrt(1 - parameters[1]);
  }

 private:
  [[nodiscard]] double spatial_sd(EffectParameters parameters) const {
    return parameters[0] * (has_share_ ? std::sqrt(parameters[1]) : 1);
  }

  MatrixSum precision_;
  Index levels_;
  bool has_share_;
  ScalePrior prior_;
};

}  // namespace smallarea
