// The inside of a forked execution. It never touches libzmq, which does not survive fork: it talks to the process
// that owns the socket over a socket pair.
#pragma once

#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>

#include "execution.hpp"

namespace ppl_internal {

// From the server. A resume is followed by its values, and a fork comes with the copy's socket.
struct Order {
  enum : uint64_t { start, resume, fork } what;
  uint64_t seed;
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
struct Parcel {
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {};
  msghdr message = {};

  Parcel(iovec *parts, int count) {
    message.msg_iov = parts;
    message.msg_iovlen = count;
    message.msg_control = control;
    message.msg_controllen = sizeof control;
  }
};

class Child final : public Execution {
 public:
  explicit Child(int socket) : socket_(socket) {}

  [[noreturn]] void live(const ppl_model &model) {
    current = this;
    obey(nullptr, 0);
    run(model);
    std::abort();
  }

 private:
  void wait(double *answer, size_t count) override {
    hand_over();
    obey(answer, count);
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
  void obey(double *answer, size_t count) {
    for (;;) {
      Order order;
      const size_t size = count * sizeof(double);
      iovec parts[] = {{&order, sizeof order}, {answer, size}};
      Parcel parcel(parts, 2);
      const ssize_t got = recvmsg(socket_, &parcel.message, MSG_CMSG_CLOEXEC);
      if (got < 0 && errno == EINTR) continue;
      if (got < static_cast<ssize_t>(sizeof order)) _exit(0);
      if (order.what == Order::start) return reseed(order.seed);
      if (order.what == Order::resume) {
        const size_t have = static_cast<size_t>(got) - sizeof order;
        if (have < size && !receive_all(socket_, reinterpret_cast<char *>(answer) + have, size - have)) _exit(0);
        return;
      }
      if (const cmsghdr *header = CMSG_FIRSTHDR(&parcel.message)) {
        int socket;
        std::memcpy(&socket, CMSG_DATA(header), sizeof socket);
        copy_myself(socket, order.seed);
      }
    }
  }

  void copy_myself(int socket, uint64_t new_seed) {
    std::fflush(nullptr);
    if (::fork() != 0) {
      close(socket);
      return;
    }
    close(socket_);
    socket_ = socket;
    reseed(new_seed);
    std::string pid;
    put(pid, getpid());
    send_all(socket_, pid);
  }

  // Every child inherits the same state of the C library's generators.
  void reseed(uint64_t new_seed) {
    seed = new_seed;
    std::srand(static_cast<unsigned>(seed));
    srandom(static_cast<unsigned>(seed));
    srand48(static_cast<long>(seed >> 32));
  }

  int socket_;
};

}  // namespace ppl_internal
