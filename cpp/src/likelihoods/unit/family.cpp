#include "smallarea/likelihoods/unit/family.hpp"

#include <map>
#include <utility>

namespace smallarea {
namespace {

// Made on first use, since the families register in no set order.
auto& families() {
  static std::map<std::string, std::unique_ptr<const Family>> known;
  return known;
}

}  // namespace

void require_dispersion(const Family& family, const Parameters& parameters) {
  require(parameters.empty() || (parameters.size() == 1 && parameters[0].is_scale() &&
                                 family.dispersion() != Dispersion::none),
          "the only parameter must be the dispersion, of a family that has one");
}

void register_family(const std::string& name, std::unique_ptr<const Family> family) {
  families().emplace(name, std::move(family));
}

const Family& family_named(const std::string& name) {
  require(families().contains(name), "the core has no family of that name: build it again");
  return *families().at(name);
}

}  // namespace smallarea
