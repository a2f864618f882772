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

inline void prefetch(const void *start, size_t size) {
  for (size_t offset = 0; offset < size; offset += 64) __builtin_prefetch(static_cast<const char *>(start) + offset);
  asm volatile("");  // or GCC finds that this function has no effect, and drops its calls
}

class Fiber final : public Execution {
 public:
  // Stacks that all ended at a page's end would compete for the same few lines of the cache, so `number` shifts each.
  Fiber(const ppl_model &model, size_t number)
      : model_(model),
        size_(((model.fiber_stack ? model.fiber_stack : 1 << 20) / page + 2) * page),
        unused_(number * 7 % 64 * 64) {
    // The guard turns an overflow into a crash. Address space is free, so it is wide enough for a large local array.
    stack_ = static_cast<char *>(mmap(nullptr, guard + size_, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    if (stack_ == MAP_FAILED || mprotect(stack_ + guard, size_, PROT_READ | PROT_WRITE))
      throw std::runtime_error("there is no memory for another fiber's stack; use a smaller Limits(batch=...)");
  }
  ~Fiber() override { munmap(stack_, guard + size_); }

  void reset(uint64_t new_seed) {
    seed = new_seed;
    result.clear();
    paused_ = dying_ = false;
    getcontext(&context_);
    context_.uc_stack.ss_sp = stack_ + guard;
    context_.uc_stack.ss_size = size_ - unused_;
    makecontext(&context_, [] { current->run(static_cast<Fiber *>(current)->model_); }, 0);
  }

  // Run to the next pause or the end, and return what was said.
  std::string_view step() {
    static std::string shared;  // one buffer for all, which therefore stays in the cache
    shared.clear();
    outbox.swap(shared);
    current = this;
    swapcontext(&caller_, &context_);
    current = nullptr;
    outbox.swap(shared);
    return shared;
  }

  // A thousand stacks do not fit in the cache, and waiting for each would take most of the time.
  void prefetch_members() const { prefetch(this, sizeof *this); }
  void prefetch_stack() const {
    if (paused_) prefetch(static_cast<const char *>(frame_) - 256, 2048);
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
  static constexpr size_t guard = 16 << 20, page = 4096;

  void wait(size_t) override {
    if (dying_) finish();
    paused_ = true;
    frame_ = __builtin_frame_address(0);
    swapcontext(&context_, &caller_);
    paused_ = false;
    if (dying_) {
      model_.unwind();
      finish();
    }
  }

  [[noreturn]] void finish() override {
    setcontext(&caller_);
    std::abort();
  }

  const ppl_model &model_;
  size_t size_, unused_;
  char *stack_;
  const void *frame_ = nullptr;
  ucontext_t context_;
  static inline ucontext_t caller_;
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
    if (spare_.empty()) spare_.push_back(std::make_unique<Fiber>(model_, live_.size()));
    (live_[id] = std::move(spare_.back()))->reset(seed);
    spare_.pop_back();
    queue_.emplace_back(id, live_[id].get());
  }

  void resume(uint32_t id, std::string_view values) override {
    Fiber &fiber = *queue_.emplace_back(id, live_.at(id).get()).second;
    fiber.answer.clear();
    append_numbers(fiber.answer, values);
  }

  void kill(uint32_t id) override {
    const auto entry = live_.find(id);
    if (entry == live_.end()) return;
    entry->second->unwind();
    spare_.push_back(std::move(entry->second));
    live_.erase(entry);
  }

  void kill_all() override {
    seeded_ = false;
    queue_.clear();
    while (!live_.empty()) kill(live_.begin()->first);
  }

  // A fiber cannot be interrupted, so it is the controller that times out.
  void advance(const Deliver &deliver, Clock::time_point until, double) override {
    for (bool room = true; busy() && room; room &= Clock::now() < until) {
      const auto [id, fiber] = queue_.front();
      queue_.pop_front();
      if (queue_.size() > 2) queue_[2].second->prefetch_members(), queue_[1].second->prefetch_stack();
      room = deliver(id, fiber->step());
    }
  }

 private:
  const ppl_model &model_;
  std::unordered_map<uint32_t, std::unique_ptr<Fiber>> live_;
  std::vector<std::unique_ptr<Fiber>> spare_;
  std::deque<std::pair<uint32_t, Fiber *>> queue_;
  bool seeded_ = false;
};

}  // namespace ppl_internal
