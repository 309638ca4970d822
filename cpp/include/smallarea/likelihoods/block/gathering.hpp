// Keeps the sites' design sparse when a site spans many levels of an effect, as a state does
// counties. Left alone, those levels would make the Gaussian model's precision dense.
#pragma once

#include "smallarea/sampler/latent_model.hpp"

namespace smallarea {

// Independent effects keep their prior under a rotation. Within each site, a Householder reflection
// turns the one combination of them that the site sees into a single unknown.
class Gathering {
 public:
  Gathering() = default;
  // Gathers the columns of `means` that belong to one site alone, and rewrites it for them.
  Gathering(const LatentModel& model, SparseMatrix& means);

  [[nodiscard]] bool is_identity() const { return normals_.cols() == 0; }
  // Between the sampler's unknowns and the model's, in either direction.
  [[nodiscard]] Vector reflected(const Vector& x) const;

 private:
  SparseMatrix normals_;  // unit vectors that share no row
};

// The columns of each effect of which some site would still see very many levels. They are left out
// of the linearisation, so that the gap carries them, at the price of more Hamiltonian steps.
std::vector<bool> crowded_columns(const LatentModel& model, const SparseMatrix& means);

}  // namespace smallarea
