// An independent proposal for the hyperparameters: a tabulated density along each axis, and if
// their posterior is curved, mostly a mixture.
#pragma once

#include <optional>
#include <vector>

#include "smallarea/math/random.hpp"
#include "smallarea/sampler/hyper_mixture.hpp"
#include "smallarea/sampler/hyper_mode.hpp"

namespace smallarea {

// A density on the line whose logarithm is linear between knots.
class TabulatedDensity {
 public:
  // Tabulates `log_density`, which has about unit width at zero, and adds Cauchy tails. Knots are
  // at most `longest_step` apart, and reach as far as twenty such steps.
  TabulatedDensity(const std::function<double(double)>& log_density, double longest_step);

  [[nodiscard]] double draw(Random& random) const;

  // Ranks `x` among three draws, and returns the one of the opposite rank. That is reversible, and
  // for a normal density gives a correlation of -0.4.
  [[nodiscard]] double draw_opposite(double x, Random& random) const;

  [[nodiscard]] double log_density(double x) const;

 private:
  std::vector<double> knots_;
  std::vector<double> heights_;
  std::vector<double> cumulative_;
};

class HyperProposal {
 public:
  // `flattening` is the power to which the density is raised.
  HyperProposal(const LogDensity& log_density, HyperMode mode, double flattening);
  // Flattened, unless it has one dimension and `is_exact`: the marginal is the posterior's.
  // A correlation can hide an arm far from the mode, so with one the ridges are always traced.
  static HyperProposal for_marginal(const LogDensity& marginal, const HyperMode& mode,
                                    bool is_exact, bool has_correlation);
  // A Student t fitted to draws, one per column.
  static HyperProposal fitted_to(const Matrix& draws);
  // The same, beside the mixture if there is one.
  [[nodiscard]] HyperProposal refitted_to(const Matrix& draws) const;

  void draw(Random& random, Vector& h) const;

  // A step that is reversible under the proposal and, without a mixture, leans away from `from`.
  void draw_opposite(const Vector& from, Random& random, Vector& h, Vector& scratch) const;
  // `scratch` is resized to `h`.
  [[nodiscard]] double log_density(const Vector& h, Vector& scratch) const;
  [[nodiscard]] const HyperMode& mode() const { return mode_; }

 private:
  HyperMode mode_;
  std::vector<TabulatedDensity> slices_;
  std::optional<HyperMixture> mixture_;
  double mixture_share_ = 0;
};

}  // namespace smallarea
