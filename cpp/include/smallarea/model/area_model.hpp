// A model in which each observation has a linear predictor and an area effect of its own.
#pragma once

#include <optional>

#include "smallarea/math/block_diagonal.hpp"
#include "smallarea/model/effect.hpp"
#include "smallarea/model/family.hpp"
#include "smallarea/model/links.hpp"
#include "smallarea/model/student.hpp"

namespace smallarea {

// A likelihood is a function of one linear predictor per observation.
//
// Chains share one likelihood, so its methods must be safe to call from several threads.
// Arrays passed with a `tile` hold that tile's observations only.
class Likelihood {
 public:
  virtual ~Likelihood() = default;

  [[nodiscard]] virtual Index observations() const = 0;
  // Returns a predictor near each observation's own data, at which the likelihood is positive.
  [[nodiscard]] virtual Vector start() const = 0;
  // Returns the Fisher information about each predictor, taken alone. It affects speed only...
  [[nodiscard]] virtual Vector information(const Vector& predictor) const = 0;
  // ...unless this is true: `start` is then normal about the predictor, with that precision.
  [[nodiscard]] virtual bool is_gaussian() const { return false; }

  // Writes terms that sum to the log-likelihood (-inf or NaN where it is zero), and its gradient.
  virtual void evaluate(Span tile, const double* predictor, double* terms, double* slope) const = 0;

  // Returns the likelihood of the `chosen` observations in that order, each taken alone.
  [[nodiscard]] virtual std::shared_ptr<const Likelihood> select(const Indices& chosen) const = 0;

  // A likelihood with `parameters` overrides the next two. The first returns a copy whose other
  // methods use those values...
  [[nodiscard]] virtual std::shared_ptr<const Likelihood> at(ParameterValues /*values*/) const {
    return nullptr;
  }
  // ...and the second the part of the log-likelihood that depends on them and on no predictor.
  [[nodiscard]] virtual double log_normaliser(ParameterValues /*values*/) const { return 0; }

  // Likelihoods with correlated errors override the last two. No tile splits a block.
  [[nodiscard]] virtual const BlockDiagonal* error_correlation() const { return nullptr; }
  // Takes each proposal in turn, if it raises the log-likelihood by more than its threshold.
  virtual void accept_in_turn(Span tile, const double* proposal, const double* threshold,
                              double* predictor) const;

  Parameters parameters;
};

// Each area's independent effect. Row i is normal with the sd `parameter * scale[i]`.
struct AreaEffect {
  Parameter parameter;
  std::optional<Vector> scale = std::nullopt;  // one in every row, if it is not given
  // With these, the scales are unknown, and the effects are Student's t.
  std::optional<StudentTails> tails = std::nullopt;
};

// The rows' scales as the loops read them. Where all are one, every tile reads the same few values.
struct RowScales {
  RowScales(const std::optional<Vector>& scale, Index longest_tile)
      : values(scale ? *scale : Vector(Vector::Ones(longest_tile))), varies(scale.has_value()) {}

  [[nodiscard]] const double* of(Span tile) const {
    return values.data() + (varies ? tile.first : 0);
  }
  [[nodiscard]] double of(Index row) const { return *of(Span{row, 1}); }

  Vector values;
  bool varies;
};

// The predictor of area i is a_i' x + s_i e_i, where e_i is standard normal.
//
// x holds the coefficients and then each effect: the "shared" unknowns. The hyperparameters h are
// the coordinates of the likelihood's parameters, the area effect's, and then each effect's.
// Without an area effect, the first effect takes its place and sets s, perhaps to zero.
struct LatentModel : Prior {
  std::shared_ptr<const Likelihood> likelihood;
  SparseMatrix design;
  std::optional<AreaEffect> area_effect;
  // If this is set, h and the coefficients are held and not sampled, and it is a typical h.
  std::optional<Vector> given = std::nullopt;

  void validate() const;

  // The place in h of the area effect's sd, or of the sd of the effect that replaces it.
  [[nodiscard]] Index area_coordinate() const {
    return likelihood ? std::ssize(likelihood->parameters) : 0;
  }
  [[nodiscard]] Index first_of_effects() const {
    return area_coordinate() + (area_effect ? 1 : 0) + (tails() != nullptr ? 1 : 0);
  }
  [[nodiscard]] Parameters parameters() const;
  [[nodiscard]] Index hyperparameter_count() const { return std::ssize(parameters()); }
  // Returns the sd of the area effects, before any row's scale.
  [[nodiscard]] double area_sd(const Vector& h) const;
  [[nodiscard]] bool has_area_effects() const {
    return area_sd(Vector::Zero(hyperparameter_count())) > 0;
  }
  [[nodiscard]] bool has_scale() const {
    return area_effect && (area_effect->scale || area_effect->tails);
  }
  // This is null unless the area effects are Student's t.
  [[nodiscard]] const StudentTails* tails() const {
    return area_effect && area_effect->tails ? &*area_effect->tails : nullptr;
  }
  // Returns the prior of their scales, if they are.
  [[nodiscard]] std::optional<MixingScale> mixing_scale(const Vector& h) const;

  // Returns the model of the `chosen` areas in that order, with independent errors.
  [[nodiscard]] LatentModel select(const Indices& chosen) const;
};

// Independent direct estimates, each normal about its area's value on the natural scale.
class AreaLikelihood : public Likelihood {
 public:
  // The sampling variance is `dispersion * spread(value)^power`, so known when `power` is 0.
  // With power 1 it is at least dispersion^2 / (2 pi): below that, the normal density would give
  // a count of zero a probability above one.
  AreaLikelihood(Link link, Vector direct, const Vector& dispersion, int power);

  [[nodiscard]] Index observations() const override { return direct_.size(); }
  [[nodiscard]] Vector start() const override;
  [[nodiscard]] Vector information(const Vector& predictor) const override;
  [[nodiscard]] bool is_gaussian() const override { return link_ == Link::identity; }
  void evaluate(Span tile, const double* predictor, double* terms, double* slope) const override;
  [[nodiscard]] std::shared_ptr<const Likelihood> select(const Indices& chosen) const override;

 protected:
  // Writes (direct - value) / se and the derivative of value / se, for known variances.
  void standardise(Span tile, const double* predictor, double* error, double* error_slope) const;

 private:
  Link link_;
  Vector direct_;
  Vector inverse_dispersion_;
  int power_;
};

// Direct estimates whose sampling errors are correlated within blocks of consecutive areas.
class CorrelatedAreaLikelihood final : public AreaLikelihood {
 public:
  CorrelatedAreaLikelihood(Link link, Vector direct, const Vector& variance,
                           const std::vector<Matrix>& correlations);

  void evaluate(Span tile, const double* predictor, double* terms, double* slope) const override;
  [[nodiscard]] const BlockDiagonal* error_correlation() const override { return &correlation_; }
  void accept_in_turn(Span tile, const double* proposal, const double* threshold,
                      double* predictor) const override;

 private:
  BlockDiagonal correlation_;
  BlockDiagonal inverse_correlation_;
};

// Independent observations from any family. Each outcome is a mean, and its amount is its effective
// size. Neither need be whole.
class FamilyLikelihood : public Likelihood {
 public:
  // Each row has that `dispersion`, unless a parameter takes its place.
  FamilyLikelihood(const Family& family, Vector outcome, Vector amount, Vector dispersion,
                   Parameters parameters = {});

  [[nodiscard]] Index observations() const override { return outcome_.size(); }
  [[nodiscard]] Vector start() const override;
  [[nodiscard]] Vector information(const Vector& predictor) const override;
  [[nodiscard]] bool is_gaussian() const override {
    return family_.dispersion() == Dispersion::quadratic && parameters.empty();
  }
  void evaluate(Span tile, const double* predictor, double* terms, double* slope) const override;
  [[nodiscard]] std::shared_ptr<const Likelihood> select(const Indices& chosen) const override;

  [[nodiscard]] std::shared_ptr<const Likelihood> at(ParameterValues values) const override;
  [[nodiscard]] double log_normaliser(ParameterValues values) const override {
    return normaliser_(dispersion_in(values));
  }

 private:
  const Family& family_;
  Vector outcome_;
  Vector amount_;
  Vector dispersion_;
  Normaliser normaliser_ = [](double /*sd*/) { return 0.0; };
};

}  // namespace smallarea
