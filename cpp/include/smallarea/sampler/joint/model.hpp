// A model whose likelihood is a function of all the unknowns x at once: many rows share each
// effect, so no site can be redrawn alone. Its hyperparameters h are the coordinate of the
// likelihood's dispersion, if it has one, and then those of each effect.
#pragma once

#include <memory>
#include <optional>

#include "smallarea/effects/scale_prior.hpp"
#include "smallarea/math/random.hpp"
#include "smallarea/sampler/prior.hpp"

namespace smallarea {

// The matrix `sparse + root root'`.
struct Information {
  SparseMatrix sparse;  // both triangles
  Matrix root;          // a row per unknown, and few columns or none

  [[nodiscard]] double square_of(const Vector& x) const {
    return x.dot(sparse * x) + (root.transpose() * x).squaredNorm();
  }
};

// A log-likelihood that is `precision` times a function of x, plus `normaliser`.
struct Scaling {
  double precision = 1;
  double normaliser = 0;
};

// A likelihood's own way to update the unknowns that the approximation takes as standard normals.
class LocalMove {
 public:
  virtual ~LocalMove() = default;

  // It leaves the posterior of x invariant.
  virtual void run(Vector& x, Random& random) = 0;
  virtual void stop_adapting() = 0;
};

// Chains share one likelihood, so its methods must be safe to call from several threads, unless it
// gives each a `private_copy`.
class JointLikelihood {
 public:
  virtual ~JointLikelihood() = default;

  [[nodiscard]] virtual Index unknowns() const = 0;
  // The log-likelihood, and its gradient. `scratch` is the caller's, and is resized.
  virtual double evaluate(const Vector& x, double dispersion, Vector& gradient,
                          Vector& scratch) const = 0;

  // The rest affects speed only, unless the log-likelihood is quadratic in x.
  [[nodiscard]] virtual bool is_gaussian() const = 0;
  // Fisher's, averaged over the columns of `points`.
  [[nodiscard]] virtual Information information(const Matrix& points, double dispersion) const = 0;
  // How the log-likelihood near `origin` changes with the dispersion.
  [[nodiscard]] virtual Scaling scaling(const Vector& /*origin*/, double /*dispersion*/) const {
    return {};
  }
  [[nodiscard]] virtual std::shared_ptr<JointLikelihood> private_copy() const { return nullptr; }
  [[nodiscard]] virtual std::unique_ptr<LocalMove> local_move() const { return nullptr; }
  [[nodiscard]] virtual bool is_far_from_normal() const { return false; }
  // The unknowns that are logs of sds, and whose priors are in the likelihood.
  [[nodiscard]] virtual std::vector<Index> log_sds() const { return {}; }
};

struct JointModel : Prior {
  std::shared_ptr<const JointLikelihood> likelihood;
  std::optional<ScalePrior> dispersion_prior;

  void validate() const {
    require(likelihood != nullptr, "likelihood must not be null");
    validate_for(likelihood->unknowns());
  }
  [[nodiscard]] Index first_of_effects() const { return dispersion_prior ? 1 : 0; }
  [[nodiscard]] Index hyperparameter_count() const {
    return first_of_effects() + effect_hyperparameter_count();
  }
  [[nodiscard]] double dispersion(const Vector& h) const {
    return dispersion_prior ? dispersion_prior->sd(h[0]) : 1;
  }
  void report_hyperparameters(const Vector& h, double* out) const {
    if (dispersion_prior) out[0] = dispersion(h);
    report_effects(h.data() + first_of_effects(), out + first_of_effects());
  }
};

}  // namespace smallarea
