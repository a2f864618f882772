// The inside of a forked execution. It never touches libzmq, which does not survive fork: it talks to the process
// that owns the socket over a socket pair.
#pragma once

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <cstddef>
#include <optional>

#include "fresh_memory.hpp"
#include "second_run.hpp"

namespace ppl_internal {

// A copy of an execution's outbox up to the last foreseen draw that it passed, in memory that the server shares. If the
// execution then crashes, the controller still learns what led there.
struct PassedEvents {
  uint64_t size;
  char bytes[(1 << 16) - sizeof(uint64_t)];
};

// A command from the server. A resume is followed by its values, and a fork comes with the copy's socket.
struct ChildCommand {
  enum : uint64_t { start, resume, fork } what;
  uint64_t seed;
  uint64_t count = 0;  // of the values
  PassedEvents *passed = nullptr;  // for use until the next pause; without it no draw is passed
};

inline bool send_all(int socket, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t sent = send(socket, bytes.data(), bytes.size(), MSG_NOSIGNAL);
    if (sent < 0 && errno != EINTR) return false;
    if (sent > 0) bytes.remove_prefix(static_cast<size_t>(sent));
  }
  return true;
}

inline bool receive_all(int socket, char *into, size_t count) {
  while (count) {
    const ssize_t got = recv(socket, into, count, 0);
    if (got == 0 || (got < 0 && errno != EINTR)) return false;
    if (got > 0) into += got, count -= static_cast<size_t>(got);
  }
  return true;
}

// A message with room for one descriptor.
struct DescriptorMessage {
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {};
  msghdr message = {};

  DescriptorMessage(iovec *parts, int count) {
    message.msg_iov = parts;
    message.msg_iovlen = count;
    message.msg_control = control;
    message.msg_controllen = sizeof control;
  }
};

class Child final : public Execution {
 public:
  // `inputs` are the files that were opened for reading before the server started.
  Child(int socket, const std::vector<int> &inputs) : socket_(socket), inputs_(inputs) {}

  [[noreturn]] void live(const ppl_model &model, bool check, std::string_view foreseen) {
    current = this;
    obey(0);
    if (check)
      recording_.emplace();
    else
      foreseen_ = Reader(foreseen);
    run(model);
    std::abort();
  }

 private:
  bool answers_itself(const Statement &statement, std::string_view bytes) override {
    if (statement.kind == ppx::Kind::Rejection) foreseen_ = Reader({});
    const bool is_draw = statement.kind == ppx::Kind::Sample && statement.control;
    const bool is_output = statement.kind == ppx::Kind::Observe || statement.kind == ppx::Kind::Covariate;
    if (foreseen_.done() || !(is_draw || is_output)) return false;
    Reader reader(bytes);
    const Event event(reader);
    const Foreseen next = Foreseen::read(foreseen_);
    if (is_output) {
      if (event.site != next.site && !Site(event.site).is_same_statement(Site(next.site))) foreseen_ = Reader({});
      return false;
    }
    if (event.site != next.site || event.numbers != next.numbers ||
        next.value.size() != statement.wants * sizeof(double)) {
      foreseen_ = Reader({});
      return false;
    }
    // The time-out is for the way from one draw to the next, so a slow execution must not join those ways.
    const bool is_slow = Clock::now() - resumed_ > std::chrono::milliseconds(5);
    if (is_slow || !passed_ || outbox.size() > sizeof passed_->bytes) return false;
    answer.clear();
    append_numbers(answer, next.value);
    outbox.copy(passed_->bytes + passed_->size, outbox.npos, passed_->size);
    passed_->size = outbox.size();
    return true;
  }

  void wait(size_t count) override {
    if (recording_) recording_->said(outbox.substr(0, repeatable));
    hand_over();
    obey(count);
    if (recording_) recording_->answered(answer);
  }

  void returned(const ppl_model &model) override {
    flush_output();
    if (!recording_) return;
    recording_->said(outbox + result);
    recording_->seed = seed;
    result[offsetof(Header, carries_state)] = recording_->differs(model);
  }

  [[noreturn]] void finish() override {
    std::fflush(nullptr);
    hand_over();
    _exit(0);
  }

  void hand_over() {
    const uint64_t size = outbox.size();
    outbox.insert(0, reinterpret_cast<const char *>(&size), sizeof size);
    if (!send_all(socket_, outbox)) _exit(0);
    outbox.clear();
  }

  // Returns when told to go on. The server kills a paused execution, or dies, by closing its end.
  void obey(size_t count) {
    answer.resize(count);
    for (;;) {
      ChildCommand command;
      iovec parts[] = {{&command, sizeof command}, {answer.data(), count * sizeof(double)}};
      DescriptorMessage envelope(parts, 2);
      const ssize_t got = recvmsg(socket_, &envelope.message, MSG_CMSG_CLOEXEC);
      if (got < 0 && errno == EINTR) continue;
      if (got < static_cast<ssize_t>(sizeof command)) _exit(0);
      passed_ = command.passed, resumed_ = Clock::now();
      if (command.what == ChildCommand::start) return become_separate(command.seed);
      if (command.what == ChildCommand::resume) {
        const size_t have = static_cast<size_t>(got) - sizeof command, size = command.count * sizeof(double);
        answer.resize(command.count);
        if (have < size && !receive_all(socket_, reinterpret_cast<char *>(answer.data()) + have, size - have)) _exit(0);
        return;
      }
      if (const cmsghdr *header = CMSG_FIRSTHDR(&envelope.message)) {
        int socket;
        std::memcpy(&socket, CMSG_DATA(header), sizeof socket);
        copy_myself(socket, command.seed);
      }
    }
  }

  void copy_myself(int socket, uint64_t new_seed) {
    std::fflush(nullptr);
    if (::fork() != 0) {
      close(socket);
      return;
    }
    recording_.reset();
    close(socket_);
    socket_ = socket;
    become_separate(new_seed);
    std::string pid;
    put(pid, getpid());
    send_all(socket_, pid);
    if (++generation_ % generations_between_renewals == 0) FreshMemory::renew();
  }

  // A forked process starts with its parent's generators, and shares its parent's position in every open file.
  void become_separate(uint64_t new_seed) {
    seed_c_generators(seed = new_seed);
    for (int input : inputs_) {
      const int reopened = open(("/proc/self/fd/" + std::to_string(input)).c_str(), O_RDONLY);
      if (reopened < 0) continue;
      lseek(reopened, lseek(input, 0, SEEK_CUR), SEEK_SET);
      dup2(reopened, input);
      close(reopened);
    }
  }

  static constexpr unsigned generations_between_renewals = 16;

  int socket_;
  unsigned generation_ = 0;
  std::optional<SecondRun> recording_;
  Reader foreseen_{{}};
  PassedEvents *passed_ = nullptr;
  Clock::time_point resumed_;
  const std::vector<int> &inputs_;
};

}  // namespace ppl_internal
