// A model whose likelihood is a function of all the unknowns x at once: many rows share each
// effect, so no site can be redrawn alone. Its hyperparameters h are the coordinate of the
// likelihood's dispersion, if it has one, and then those of each effect.
#pragma once

#include <memory>
#include <optional>

#include "smallarea/effects/parameter.hpp"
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
  virtual double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                          Vector& scratch) const = 0;

  // The rest affects speed only, unless the log-likelihood is quadratic in x.
  [[nodiscard]] virtual bool is_gaussian() const = 0;
  // Fisher's, averaged over the columns of `points`.
  [[nodiscard]] virtual Information information(const Matrix& points,
                                                ParameterValues values) const = 0;
  // How the log-likelihood near `origin` changes with the dispersion.
  [[nodiscard]] virtual Scaling scaling(const Vector& /*origin*/,
                                        ParameterValues /*values*/) const {
    return {};
  }
  [[nodiscard]] virtual std::shared_ptr<JointLikelihood> private_copy() const { return nullptr; }
  [[nodiscard]] virtual std::unique_ptr<LocalMove> local_move() const { return nullptr; }
  [[nodiscard]] virtual bool is_far_from_normal() const { return false; }
  // The unknowns that are logs of sds, and whose priors are in the likelihood.
  [[nodiscard]] virtual std::vector<Index> log_sds() const { return {}; }

  Parameters parameters;  // the functions above are given their `values`
};

struct JointModel : Prior {
  std::shared_ptr<const JointLikelihood> likelihood;

  void validate() const {
    require(likelihood != nullptr, "likelihood must not be null");
    validate_for(likelihood->unknowns());
  }
  [[nodiscard]] Parameters parameters() const { return parameters_after(likelihood->parameters); }
  [[nodiscard]] Index hyperparameter_count() const { return std::ssize(parameters()); }
  [[nodiscard]] std::vector<double> likelihood_values(const Vector& h) const {
    return values_at(likelihood->parameters, h.data());
  }
  void report_hyperparameters(const Vector& h, double* out) const {
    std::ranges::copy(values_at(parameters(), h.data()), out);
  }
};

}  // namespace smallarea
