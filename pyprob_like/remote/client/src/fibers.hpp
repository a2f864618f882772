// Executions as fibers: a stack each, in the one process.
#pragma once

#include <sys/mman.h>
#include <ucontext.h>
#include <unistd.h>

#include <deque>
#include <memory>
#include <unordered_map>
#include <utility>

#include "execution.hpp"

namespace ppl_internal {

class Fiber final : public Execution {
 public:
  explicit Fiber(const ppl_model &model) : model_(model), size_(model.fiber_stack ? model.fiber_stack : 1 << 20) {
    // The guard turns an overflow into a crash. Address space is free, so it is wide enough for a large local array.
    stack_ = static_cast<char *>(mmap(nullptr, guard + size_, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    if (stack_ == MAP_FAILED || mprotect(stack_ + guard, size_, PROT_READ | PROT_WRITE))
      throw std::runtime_error("there is no memory for another fiber's stack; use a smaller Limits(batch=...)");
  }
  ~Fiber() override { munmap(stack_, guard + size_); }

  std::string answer;

  void reset(uint64_t new_seed) {
    seed = new_seed;
    result.clear();
    paused_ = dying_ = false;
    getcontext(&context_);
    context_.uc_stack.ss_sp = stack_ + guard;
    context_.uc_stack.ss_size = size_;
    makecontext(&context_, [] { current->run(static_cast<Fiber *>(current)->model_); }, 0);
  }

  // Run to the next pause or the end, and return what was said.
  std::string_view step() {
    outbox.clear();
    current = this;
    swapcontext(&caller_, &context_);
    current = nullptr;
    return outbox;
  }

  void stop() override {
    if (model_.unwind) model_.unwind();
    end();
  }

  void unwind() {
    dying_ = true;
    if (paused_ && model_.unwind) step();
  }

 private:
  static constexpr size_t guard = 16 << 20;

  void wait(double *values, size_t count) override {
    if (dying_) finish();
    paused_ = true;
    swapcontext(&context_, &caller_);
    paused_ = false;
    if (dying_) {
      model_.unwind();
      finish();
    }
    if (count) std::memcpy(values, answer.data(), count * sizeof(double));
  }

  [[noreturn]] void finish() override {
    setcontext(&caller_);
    std::abort();
  }

  const ppl_model &model_;
  size_t size_;
  char *stack_;
  ucontext_t context_, caller_;
  bool paused_ = false, dying_ = false;
};

class Fibers final : public Executor {
 public:
  explicit Fibers(const ppl_model &model) : model_(model) {}

  uint32_t capacity() const override { return 16384; }
  bool forks() const override { return false; }
  bool busy() const override { return !queue_.empty(); }
  void fork(uint32_t, uint32_t, uint64_t) override { throw std::runtime_error("a fiber cannot be forked"); }

  void start(uint32_t id, uint64_t seed) override {
    // Fibers share these generators, so they are seeded once for all executions of a session.
    if (!std::exchange(seeded_, true)) seed_c_generators(seed);
    if (spare_.empty()) spare_.push_back(std::make_unique<Fiber>(model_));
    (live_[id] = std::move(spare_.back()))->reset(seed);
    spare_.pop_back();
    queue_.push_back(id);
  }

  void resume(uint32_t id, std::string_view values) override {
    live_.at(id)->answer = values;
    queue_.push_back(id);
  }

  void kill(uint32_t id) override {
    const auto found = live_.find(id);
    if (found == live_.end()) return;
    found->second->unwind();
    spare_.push_back(std::move(found->second));
    live_.erase(found);
  }

  void kill_all() override {
    seeded_ = false;
    queue_.clear();
    while (!live_.empty()) kill(live_.begin()->first);
  }

  // A fiber cannot be interrupted, so it is the controller that times out.
  void advance(const Deliver &deliver, Clock::time_point until, double) override {
    for (bool room = true; busy() && room; room &= Clock::now() < until) {
      const uint32_t id = queue_.front();
      queue_.pop_front();
      room = deliver(id, live_.at(id)->step());
    }
  }

 private:
  const ppl_model &model_;
  std::unordered_map<uint32_t, std::unique_ptr<Fiber>> live_;
  std::vector<std::unique_ptr<Fiber>> spare_;
  std::deque<uint32_t> queue_;
  bool seeded_ = false;
};

}  // namespace ppl_internal
