// The generator of an execution's unrecorded noise: xoshiro256++, by Blackman and Vigna. Its state is four words, so a
// new seed after each output costs next to nothing.
#pragma once

#include <cmath>
#include <cstdint>

namespace ppl_internal {

// A hash of two numbers, by the last steps of SplitMix64.
inline uint64_t mix(uint64_t seed, uint64_t counter) {
  uint64_t bits = seed + (counter + 1) * 0x9e3779b97f4a7c15;
  bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
  return bits ^ bits >> 31;
}

class Noise {
 public:
  bool needs_seed() const { return needs_seed_; }
  // Make the next draw wait for a new seed.
  void renew() { needs_seed_ = true; }

  void seed(uint64_t seed) {
    for (uint64_t i = 0; i < 4; ++i) state_[i] = mix(seed, i);
    needs_seed_ = has_spare_ = false;
  }

  uint64_t bits() {
    const uint64_t result = rotated(state_[0] + state_[3], 23) + state_[0], shifted = state_[1] << 17;
    state_[2] ^= state_[0], state_[3] ^= state_[1], state_[1] ^= state_[2], state_[0] ^= state_[3];
    state_[2] ^= shifted, state_[3] = rotated(state_[3], 45);
    return result;
  }

  double uniform() { return (static_cast<double>(bits() >> 12) + 0.5) * 0x1p-52; }

  // Marsaglia's polar method, which makes two draws at a time. Neither coordinate can be zero.
  double normal() {
    has_spare_ = !has_spare_;
    if (!has_spare_) return spare_;
    for (;;) {
      const double x = 2 * uniform() - 1, y = 2 * uniform() - 1, square = x * x + y * y;
      if (square >= 1) continue;
      const double scale = std::sqrt(-2 * std::log(square) / square);
      spare_ = y * scale;
      return x * scale;
    }
  }

 private:
  static uint64_t rotated(uint64_t bits, int places) { return bits << places | bits >> (64 - places); }

  uint64_t state_[4] = {};
  double spare_ = 0;
  bool needs_seed_ = true, has_spare_ = false;
};

}  // namespace ppl_internal
