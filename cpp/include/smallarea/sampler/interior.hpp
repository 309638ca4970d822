// One chain's unknowns inside the sites, for a likelihood that depends on more than the predictors.
// They stay fixed while the shared unknowns and the hyperparameters move.
#pragma once

#include "smallarea/math/random.hpp"
#include "smallarea/math/types.hpp"

namespace smallarea {

class Interior {
 public:
  struct Effort {
    Index proposals;       // independent ones, for every site
    bool walk_everywhere;  // or only where those are seldom accepted
  };

  virtual ~Interior() = default;
  // The next three calls then act on that tile.
  virtual void load(Span tile, double site_sd, const Vector& shared) = 0;
  // As `Likelihood::evaluate`, with the log prior ratio of any change of variables added.
  virtual void evaluate(const double* predictor, double* terms, double* slope) = 0;
  // Adds the last evaluation's gradient in x at fixed predictors.
  virtual void add_gradient(Vector& shared_gradient) = 0;
  // Updates the predictors and the interior together, given x and h.
  virtual void redraw(Effort effort, Random& random, double* predictor) = 0;

  virtual void stop_adapting() = 0;
  [[nodiscard]] virtual Index hard_sites() const = 0;
};

}  // namespace smallarea
