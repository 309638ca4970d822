// A simultaneous autoregression: u = rho W u + e, where e has the standard deviation sd.
#pragma once

#include "smallarea/effects/effect.hpp"
#include "smallarea/effects/matrix_sum.hpp"
#include "smallarea/effects/scale_prior.hpp"
#include "smallarea/effects/uniform_prior.hpp"
#include "smallarea/math/sparse_factor.hpp"

namespace smallarea {

// Q = (I - rho W)' (I - rho W) / sd^2
class SarEffect final : public Effect {
 public:
  // The `terms` are I, W + W' and W' W. Where W is similar to a symmetric S, the determinant comes
  // from the much sparser I - rho S, and `similar` holds I and S.
  SarEffect(const std::vector<SparseMatrix>& terms, const std::vector<SparseMatrix>& similar,
            const ScalePrior& prior)
      : precision_(terms),
        is_similar_(!similar.empty()),
        factored_(is_similar_ ? similar : terms),
        elimination_(factored_.size(), {&factored_.entries()}),
        slots_(elimination_.slots_of(factored_.entries())),
        prior_(prior) {
    require(terms.size() == 3 && similar.size() == (is_similar_ ? 2 : 0),
            "there must be three terms, and two similar ones or none");
  }

  [[nodiscard]] Index size() const override { return precision_.size(); }
  [[nodiscard]] Index hyperparameter_count() const override { return 2; }
  [[nodiscard]] EffectParameters parameters(const double* h) const override {
    return {prior_.sd(h[0]), UniformPrior{-1}.value(h[1])};
  }
  [[nodiscard]] double log_prior(const double* h) const override {
    return prior_.log_density(h[0]) + UniformPrior::log_density(h[1]);
  }
  [[nodiscard]] std::vector<Design::Entry> precision_entries() const override {
    return precision_.entries();
  }
  void append_precision(EffectParameters parameters, std::vector<double>& values) const override {
    const auto [sd, rho] = parameters;
    precision_.append({1 / (sd * sd), -rho / (sd * sd), rho * rho / (sd * sd)}, values);
  }
  [[nodiscard]] double log_root_determinant(EffectParameters parameters) const override {
    const auto [sd, rho] = parameters;
    std::vector<double> values;
    factored_.append({1, -rho, rho * rho}, values);
    const SparseCholesky cholesky(elimination_.filled(slots_, values));
    if (cholesky.info() != Eigen::Success) return -kInfinity;
    return (is_similar_ ? 2 : 1) * log_determinant(cholesky) -
           static_cast<double>(size()) * std::log(sd);
  }

 private:
  MatrixSum precision_;
  bool is_similar_;
  MatrixSum factored_;
  Elimination elimination_;
  std::vector<Index> slots_;
  ScalePrior prior_;
};

}  // namespace smallarea
