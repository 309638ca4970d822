#include "smallarea/likelihoods/unit/family.hpp"

#include <cmath>
#include <map>
#include <utility>

#include "smallarea/likelihoods/unit/density.hpp"

namespace smallarea {
namespace {

// Made on first use, since the families register in no set order.
auto& families() {
  static std::map<std::string, std::unique_ptr<const Family>> known;
  return known;
}

}  // namespace

void register_family(const std::string& name, std::unique_ptr<const Family> family) {
  families().emplace(name, std::move(family));
}

const Family& family_named(const std::string& name) {
  require(families().contains(name), "the core has no family of that name: build it again");
  return *families().at(name);
}

double stirling_remainder(double x) {
  double sum = 0;
  while (x < 15) {
    sum += (x + 0.5) * std::log1p(1 / x) - 1;
    x += 1;
  }
  const double s = 1 / (x * x);
  return sum + (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s / 1680))) / x;
}

}  // namespace smallarea
