// A sparse Cholesky factorisation that works on dense panels of columns.
//
// A supernode is a run of the factor's columns that have the same rows below it. An effect in both
// space and time has long ones, on which vector arithmetic is several times as fast as scalar.
#pragma once

#include <vector>

#include "smallarea/math/types.hpp"

namespace smallarea {

class Supernodes {
 public:
  // Whether the columns of that factor are long enough to repay the panels' copying.
  static bool suit(const SparseMatrix& lower);

  // Takes the patterns of a matrix's upper triangle and of its factor.
  Supernodes(const SparseMatrix& upper, const SparseMatrix& lower);

  // Writes the factor's values, unless the matrix is not positive definite.
  bool factorise(const SparseMatrix& upper, SparseMatrix& lower);

 private:
  // A panel has a row for each entry of its first column, and is stored by columns.
  struct Panel {
    Span columns;
    Index height;
    Index start;  // in `values_`
  };
  // Some `rows` of one panel are columns of a later one, from which their products are subtracted.
  struct Update {
    Index target;
    Span rows;
    Index start;  // in `places_`, which has the target's row for each row from `rows.first` down
  };

  void plan_updates(const SparseMatrix& lower, const std::vector<Index>& panel_of);
  bool factorise_panel(const Panel& panel);

  std::vector<Panel> panels_;
  std::vector<std::vector<Update>> updates_;  // those that each panel makes
  std::vector<int> places_;                   // these start with the identity
  std::vector<Index> slots_;                  // where each of the matrix's values lies in a panel
  Vector values_;
};

}  // namespace smallarea
