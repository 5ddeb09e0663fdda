#include "engine/method_table.hpp"

#include <stdexcept>
#include <string>

#include "beamforming/methods/methods.hpp"

namespace cobeam {

std::unique_ptr<Method> make_method(std::string_view name, const Problem& problem,
                                    const Options& options, const Planning& planning) {
  if (name == "pricing") return make_pricing(problem, options);
  if (problem.tones > 1) throw std::invalid_argument("only pricing takes several tones");
  if (name == "wmmse") return make_wmmse(problem, options);
  if (name == "rzf") return make_linear(Linear::kRzf, problem, options);
  if (name == "rzf-power") return make_rzf_power(problem, options);
  if (name == "zf") return make_linear(Linear::kZf, problem, options);
  if (name == "mrt") return make_linear(Linear::kMrt, problem, options);
  if (name == "virtual-sinr") return make_linear(Linear::kVirtualSinr, problem, options);
  if (name == "sparse-wmmse")
    return make_replanning(problem, options, planning.sparsity, planning.interval);
  throw std::invalid_argument("no compiled method is called " + std::string(name));
}

}  // namespace cobeam
