// What the moves of h and of z need from a chain. The posterior of (h, z) is a known function of h,
// times N(z; 0, I) exp(remainder).
#pragma once

#include "smallarea/math/random.hpp"

namespace smallarea {

// What follows from one (h, z).
struct Evaluation {
  Vector shared;
  double remainder = 0;
  Vector gradient;  // of the remainder, in the part of z that Hamiltonian steps move
};

struct Position {
  Position(const Random& random, Index moving) : random(random), z(moving) {}
  virtual ~Position() = default;

  [[nodiscard]] virtual const Vector& hyperparameters() const = 0;
  // One pass over the data, at the present h.
  virtual void evaluate(const Vector& moving_z, Evaluation& out) = 0;
  // A Metropolis step to `h` with z fixed, which returns the chance that it had.
  virtual double try_hyperparameters(const Vector& h, double log_proposal_ratio) = 0;

  Random random;
  Vector z;  // what Hamiltonian steps move
  Evaluation current;
  Index passes = 0;
};

}  // namespace smallarea
