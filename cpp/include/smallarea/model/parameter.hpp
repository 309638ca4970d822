// Named parameters and their priors. The sampler moves each one along an unbounded coordinate h.
#pragma once

#include <cstdint>
#include <map>
#include <span>
#include <string>
#include <variant>
#include <vector>

#include "smallarea/math/types.hpp"

namespace smallarea {

// The prior of a standard deviation.
class ScalePrior {
 public:
  enum class Family : std::uint8_t { flat, half_normal, half_cauchy, inverse_gamma, exponential };

  // The family describes the sd, or with `on_variance` its square; `upper` cuts off the same.
  // A half-normal's density is multiplied by the power `shape - 1` of what it describes.
  ScalePrior(Family family, double shape, double scale, double upper, bool on_variance);

  // The sd is exp(h), or under an upper limit a logistic curve that starts like it.
  [[nodiscard]] double value(double h) const;
  // The density of h includes the Jacobian, and leaves out a constant.
  [[nodiscard]] double log_density(double h) const;

 private:
  Family family_;
  double shape_;
  double scale_;
  double power_;
  double largest_sd_;
};

// The prior of a correlation or a share, which is uniform from `lower` to one unless it is tilted.
class UniformPrior {
 public:
  // Nearer to a correlation's ends, a precision is almost singular. This cuts off 1e-5 of a prior
  // that has no tilt.
  static constexpr double kLargestCoordinate = 12;

  // The `tilt` is added to the log density. It is tabulated at even steps over the whole range of
  // h.
  explicit UniformPrior(double lower, std::vector<double> tilt = {});

  [[nodiscard]] double value(double h) const;
  [[nodiscard]] double log_density(double h) const;

 private:
  double lower_;
  std::vector<double> tilt_;
};

struct Parameter {
  std::string name;
  std::variant<ScalePrior, UniformPrior> prior;

  [[nodiscard]] double value(double h) const;
  [[nodiscard]] double log_density(double h) const;
  [[nodiscard]] bool is_scale() const { return std::holds_alternative<ScalePrior>(prior); }
};

using Parameters = std::vector<Parameter>;
// These are parameters as users read them, such as an sd and a correlation.
using ParameterValues = std::span<const double>;

// In both functions, `h` points to one coordinate for each parameter.
std::vector<double> values_at(const Parameters& parameters, const double* h);
double log_prior_at(const Parameters& parameters, const double* h);

// A point of the posterior: the coefficients and effects x, and the parameters' coordinates h.
struct Point {
  Vector shared;
  Vector hyperparameters;
};

// Writes a draw, which holds x and then the value of each parameter.
void write_draw(const Eigen::Ref<const Vector>& shared, const Parameters& parameters,
                const Vector& h, double* out);

// Families and effects enter their names in such a table when the library loads. It is made on
// first use, since files load in no set order.
template <class Entry>
std::map<std::string, Entry>& registry() {
  static std::map<std::string, Entry> known;
  return known;
}

}  // namespace smallarea
