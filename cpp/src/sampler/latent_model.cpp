#include "smallarea/sampler/latent_model.hpp"

namespace smallarea {

void LatentModel::validate() const {
  require(likelihood && likelihood->sites() > 0, "likelihood must have at least one site");
  require(design.rows() == likelihood->sites(), "design must have one row per site");
  validate_for(design.cols());
  require(likelihood->parameters.empty(), "an area likelihood cannot have parameters yet");
  require(!site_prior || !site_prior->scale, "the area effect cannot have a scale yet");
  require(hyperparameter_count() > 0, "without site_prior there must be an effect");
}

void LatentModel::report_hyperparameters(const Vector& h, double* out) const {
  std::ranges::copy(values_at(parameters(), h.data()), out);
}

LatentModel LatentModel::select(const Indices& chosen) const {
  LatentModel selected = *this;
  selected.likelihood = likelihood->select(chosen);
  selected.design = rows_of(design, chosen);
  return selected;
}

}  // namespace smallarea
