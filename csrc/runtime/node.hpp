// One node of a distributed method that goes in rounds: it computes, then tells all its peers.
#pragma once

#include <vector>

#include "kernels/simd.hpp"

namespace cobeam {

class Node {
 public:
  virtual ~Node() = default;

  /// Reads `inbox`, except in the first round, and fills `message`. False once it has finished, and
  /// then there is nothing to send. All nodes of a method finish in the same round.
  virtual bool advance() = 0;

  std::vector<Index> peers;  // in rising order
  std::vector<double> message;
  std::vector<std::vector<double>> inbox;  // the last message of each peer

 protected:
  explicit Node(std::vector<Index> neighbours)
      : peers(std::move(neighbours)), inbox(peers.size()) {}
};

}  // namespace cobeam
