// The interface of a random effect u ~ N(0, Q^-1), whose precision Q depends on its parameters.
//
// Each kind of effect is one file in src/model/effects, which registers it by name.
#pragma once

#include <memory>
#include <optional>

#include "smallarea/math/design_matrix.hpp"
#include "smallarea/model/horseshoe.hpp"
#include "smallarea/model/parameter.hpp"

namespace smallarea {

// Every kind of effect is made from these. Its file says what the matrices and vectors mean.
struct EffectInputs {
  Index size;  // the number of unknowns
  Parameters parameters;
  std::vector<SparseMatrix> matrices;
  std::vector<Vector> vectors;
};

class Effect {
 public:
  explicit Effect(const EffectInputs& inputs);
  virtual ~Effect() = default;

  [[nodiscard]] Index size() const { return size_; }
  [[nodiscard]] const Parameters& parameters() const { return parameters_; }

  // Lists the entries of one triangle of Q that can be non-zero.
  [[nodiscard]] virtual std::vector<DesignMatrix::Entry> precision_entries() const = 0;
  // Appends the values of those entries to `out`, in the same order.
  virtual void append_precision(ParameterValues values, std::vector<double>& out) const = 0;
  // Returns log det(Q) / 2, up to a constant.
  [[nodiscard]] virtual double log_root_determinant(ParameterValues values) const = 0;

  // An effect is spherical if Q is always a multiple of the identity.
  [[nodiscard]] virtual bool is_spherical() const { return false; }
  // The posterior of h can have a far arm if some parameter is not a scale, or if there are
  // several.
  [[nodiscard]] virtual bool has_correlation() const;
  // With an sd for each of several categories, the data know only the sums of their variances.
  [[nodiscard]] virtual bool has_rival_sds() const { return false; }
  // An effect that replaces the area effect may leave the areas an independent part with this sd.
  [[nodiscard]] virtual double area_sd(ParameterValues /*values*/) const { return 0; }

 private:
  Index size_;
  Parameters parameters_;
};

using EffectMaker = std::shared_ptr<Effect> (*)(const EffectInputs&);

std::shared_ptr<Effect> make_effect(const std::string& kind, const EffectInputs& inputs);

// A constant of this type gives the effect its name when the library loads.
template <class Type>
struct RegisteredEffect {
  explicit RegisteredEffect(const char* kind) noexcept {
    registry<EffectMaker>().emplace(kind,
                                    [](const EffectInputs& inputs) -> std::shared_ptr<Effect> {
                                      return std::make_shared<Type>(inputs);
                                    });
  }
};

// A precision that is a weighted sum of fixed, symmetric, sparse matrices.
class MatrixSum {
 public:
  MatrixSum(Index size, std::span<const SparseMatrix> terms);

  // These two serve `Effect::precision_entries` and `Effect::append_precision`.
  [[nodiscard]] const std::vector<DesignMatrix::Entry>& entries() const { return entries_; }
  void append(const std::vector<double>& weights, std::vector<double>& out) const;

 private:
  std::vector<DesignMatrix::Entry> entries_;
  Matrix values_;  // (entry, term)
};

// Returns the mean and the variance of each of the first `count` unknowns, given all the others.
// Every matrix has a column per draw.
std::pair<Matrix, Matrix> conditionals(const Effect& effect, const Eigen::Ref<const Matrix>& values,
                                       const Matrix& parameters, Index count);

// The normal prior of the coefficients and then each effect, given the effects' parameters.
struct Prior {
  Vector coefficient_mean;
  SparseMatrix coefficient_precision;  // zero along flat directions
  std::vector<std::shared_ptr<const Effect>> effects;
  std::optional<Horseshoe> horseshoe = std::nullopt;  // it adds to the coefficients' precision

  // Counts the first unknowns that a factor must eliminate last, for the horseshoe's moves.
  [[nodiscard]] Index trailing_count() const { return horseshoe ? coefficient_mean.size() : 0; }
  void validate_for(Index unknowns) const;
  // Returns the `first` parameters, and then those of each effect.
  [[nodiscard]] Parameters parameters_after(Parameters first) const;
  [[nodiscard]] bool has_correlation() const;

  // These give the prior's mean, and the entries of one triangle of its precision Q(h).
  [[nodiscard]] Vector prior_mean() const;
  [[nodiscard]] std::vector<DesignMatrix::Entry> precision_entries() const;
  // Writes their values, and adds log p(h) + log det(Q) / 2 to `log_density`, up to a constant.
  // If that is not finite, the values must not be used. A horseshoe has its typical scales unless
  // `scales` are given, and is left out of the determinant.
  double fill_precision(const double* h, double log_density, std::vector<double>& values,
                        const HorseshoeScales* scales) const;
};

}  // namespace smallarea
