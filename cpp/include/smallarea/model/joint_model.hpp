// A model whose likelihood is a function of all the unknowns x at once: many rows share each
// effect, so no area can be redrawn alone. Its hyperparameters h are the coordinates of the
// likelihood's parameters, and then those of each effect.
#pragma once

#include <optional>

#include "smallarea/model/effect.hpp"
#include "smallarea/model/family.hpp"
#include "smallarea/model/links.hpp"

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

// Chains share one likelihood, so its methods must be safe to call from several threads, unless its
// approximation gives each chain a copy.
class JointLikelihood {
 public:
  virtual ~JointLikelihood() = default;

  [[nodiscard]] virtual Index unknowns() const = 0;
  // Returns the log-likelihood, and writes its gradient. `scratch` is the caller's, and is resized.
  virtual double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                          Vector& scratch) const = 0;

  // The rest affects speed only, unless the log-likelihood is quadratic in x.
  [[nodiscard]] virtual bool is_gaussian() const = 0;
  // Returns Fisher's information, averaged over the columns of `points`.
  [[nodiscard]] virtual Information information(const Matrix& points,
                                                ParameterValues values) const = 0;
  // The unknowns may come in bundles of this many, one for each category, that enter the same rows.
  [[nodiscard]] virtual Index bundle_size() const { return 1; }
  // Says how the log-likelihood near `origin` changes with the parameters.
  [[nodiscard]] virtual Scaling scaling(const Vector& /*origin*/,
                                        ParameterValues /*values*/) const {
    return {};
  }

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
};

// Each row of a survey has a linear predictor, an outcome and a weight.
struct UnitRows {
  UnitRows(std::shared_ptr<const DesignMatrix> design, Vector outcome, Vector weight)
      : design(std::move(design)),
        outcome(std::move(outcome)),
        weight(std::move(weight)),
        tiles(tiles_of(this->outcome.size())) {
    require(this->design && this->design->has_gram(), "design must list its Gram entries");
    require(
        this->design->rows() == this->outcome.size() && this->weight.size() == this->outcome.size(),
        "design, outcome and weight must have the same rows");
  }

  std::shared_ptr<const DesignMatrix> design;
  Vector outcome;
  Vector weight;
  std::vector<Span> tiles;
};

// Independent outcomes from one family, each a mean over the amount that its weight gives.
class IndependentOutcomes final : public JointLikelihood {
 public:
  // Each row's density, with its normaliser, is raised to its `power`, such as a survey weight.
  IndependentOutcomes(const std::string& family, UnitRows rows, Parameters parameters,
                      std::optional<Vector> power);

  [[nodiscard]] Index unknowns() const override { return rows_.design->columns(); }
  double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override {
    return family_.dispersion() == Dispersion::quadratic;
  }
  [[nodiscard]] Information information(const Matrix& points,
                                        ParameterValues values) const override;
  [[nodiscard]] Scaling scaling(const Vector& origin, ParameterValues values) const override;

 private:
  [[nodiscard]] OutcomeTile rows_in(Span tile) const {
    return {rows_.outcome, rows_.weight, tile, power_ ? power_->data() : nullptr};
  }
  [[nodiscard]] OutcomeTile all_rows() const { return rows_in({0, rows_.outcome.size()}); }

  const Family& family_;
  UnitRows rows_;
  std::optional<Vector> power_;
  Normaliser normaliser_;
};

// A normal curve is a poor likelihood for a share of few events, or for a skewed amount. The first
// local functions may instead be read as the means of groups, which follow a family. Under the log
// link those means are positive, and under any other they are shares.
struct GroupMeans {
  std::string family;
  Vector observed;
  Vector divisor;  // function k is (observed[k] - mean[k]) / divisor[k]
  Vector amount;
  double dispersion;
  Vector power;        // the exponent of the family's density
  Vector pilot_slope;  // the derivative of the mean in its link, at the pilot fit
};

// The Gaussian likelihood of survey-weighted estimating functions (EFGL).
//
// The weighted scores are s(x) = A' W (y - mean(A x)). The functions `local s - shared_errors x`
// and `global' s` are independent standard normals. Each local one involves few unknowns.
class EstimatingFunctions final : public JointLikelihood {
 public:
  EstimatingFunctions(Link link, UnitRows rows, const SparseMatrix& local,
                      const SparseMatrix& shared_errors, Matrix global,
                      std::optional<GroupMeans> means);

  [[nodiscard]] Index unknowns() const override { return rows_.design->columns(); }
  double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override {
    return link_ == Link::identity && groups() == 0;
  }
  [[nodiscard]] Information information(const Matrix& points,
                                        ParameterValues values) const override;

 private:
  // Writes s(x), and leaves the slope of each row's weighted mean in `scratch`, after one tile.
  void find_scores(const Vector& x, Vector& scores, Vector& scratch) const;
  [[nodiscard]] Index groups() const { return means_.observed.size(); }
  [[nodiscard]] OutcomeTile group_rows() const {
    return {means_.observed, means_.amount, {0, groups()}, means_.power.data()};
  }
  // Holds a group's mean inside the range of its link.
  [[nodiscard]] double in_range(Index group, double mean) const;
  [[nodiscard]] double mean_of(Index group, double function) const;
  [[nodiscard]] double link_of(double mean) const;
  [[nodiscard]] double slope_at(double mean) const;
  // Returns the log-likelihood of the local functions. Each argument becomes the slope in it, the
  // first with its sign reversed.
  double score_local(Vector& functions, Vector& errors) const;

  Link link_;
  UnitRows rows_;
  SparseMatrix local_;          // (function, unknown)
  SparseMatrix shared_errors_;  // the same
  Matrix global_;               // (unknown, function)
  GroupMeans means_;
  const Family* family_;  // null without group means
};

}  // namespace smallarea
