// The socket, its key, and the choice of dialect.
#pragma once

#include <zmq.h>

#include <fstream>

#include "batch_session.hpp"
#include "fibers.hpp"
#include "processes.hpp"
#include "stock_session.hpp"

namespace ppl_internal {

class Server {
 public:
  Server(const ppl_model &model, const std::string &address)
      : model_(model), executor_(executor_for(model)), batch_(*executor_), stock_(*executor_) {
    context_ = zmq_ctx_new();
    socket_ = zmq_socket(context_, ZMQ_REP);
    const int64_t largest = 1 << 30;
    check(zmq_setsockopt(socket_, ZMQ_MAXMSGSIZE, &largest, sizeof largest), "open a socket");
    const int ipv6 = address.find('[') != std::string::npos;
    check(zmq_setsockopt(socket_, ZMQ_IPV6, &ipv6, sizeof ipv6), "open a socket");
    const char *key_file = std::getenv("PYPROB_LIKE_KEY");
    if (key_file && *key_file) require_key(key_file);
    check(zmq_bind(socket_, address.c_str()), "listen at " + address);
    char bound[256] = "";
    size_t size = sizeof bound;
    zmq_getsockopt(socket_, ZMQ_LAST_ENDPOINT, bound, &size);
    const std::string_view endpoint = bound;
    if (endpoint.substr(0, 6) != "tcp://") return;
    const bool open = !gate_ && endpoint.substr(6, 4) != "127." && endpoint.substr(6, 5) != "[::1]";
    std::fprintf(stderr, "Serving at %s%s\n", bound, open ? " with no key: anyone who can reach it can run it" : "");
  }

  [[noreturn]] void serve() {
    Builder builder;
    std::vector<uint64_t> request;  // aligned, as FlatBuffers needs
    for (;;) {
      const size_t size = receive(request);
      builder.Clear();
      answer(verified(reinterpret_cast<const uint8_t *>(request.data()), size), builder);
      while (zmq_send(socket_, builder.GetBufferPointer(), builder.GetSize(), 0) < 0 && zmq_errno() == EINTR) continue;
    }
  }

 private:
  static constexpr const char *extension = "ppx-batch/1";

  static std::unique_ptr<Executor> executor_for(const ppl_model &model) {
    if (model.fibers) return std::make_unique<Fibers>(model);
    return std::make_unique<Processes>(model);
  }

  static void check(int status, const std::string &action) {
    if (status < 0) throw std::runtime_error("cannot " + action + ": " + zmq_strerror(zmq_errno()));
  }

  void answer(const ppx::Message *message, Builder &builder) {
    if (!message) {
      std::fprintf(stderr, "pyprob-like: protocol error: a message that is not PPX\n");
      return seal(builder, ppx::CreateReset(builder));
    }
    if (const ppx::Handshake *handshake = message->body_as_Handshake()) {
      batch_.end();
      stock_.forget();
      const auto words = split(handshake->system_name() ? handshake->system_name()->str() : "");
      extended_ = std::find(words.begin(), words.end(), extension) != words.end();
      const std::string system = std::string("pyprob-like client ") + (extended_ ? extension : "for PPX 1.0") +
                                 (extended_ && model_.fibers ? " fibers" : "");
      return seal(builder, ppx::CreateHandshakeResultDirect(builder, system.c_str(), model_.name ? model_.name : ""));
    }
    if (!extended_) return stock_.answer(*message, builder);
    if (const ppx::Commands *commands = message->body_as_Commands()) return batch_.answer(*commands, builder);
    seal(builder, ppx::CreateReset(builder));
  }

  // Wait for a request, and return its size. Of several frames, the last counts.
  size_t receive(std::vector<uint64_t> &request) {
    zmq_pollitem_t sockets[] = {{socket_, 0, ZMQ_POLLIN, 0}, {gate_, 0, ZMQ_POLLIN, 0}};
    while (!sockets[0].revents) {
      const bool working = executor_->prepare();
      if (!working && !gate_) break;
      if (zmq_poll(sockets, gate_ ? 2 : 1, working ? 0 : -1) > 0 && sockets[1].revents) admit();
    }
    const std::string frame = std::move(frames(socket_).back());
    request.resize(frame.size() / sizeof(uint64_t) + 1);
    std::memcpy(request.data(), frame.data(), frame.size());
    return frame.size();
  }

  static std::vector<std::string> frames(void *socket) {
    std::vector<std::string> parts;
    zmq_msg_t part;
    zmq_msg_init(&part);
    for (bool more = true; more;) {
      if (zmq_msg_recv(&part, socket, 0) < 0) {
        if (zmq_errno() != EINTR) check(-1, "receive");
        continue;
      }
      parts.emplace_back(static_cast<const char *>(zmq_msg_data(&part)), zmq_msg_size(&part));
      more = zmq_msg_more(&part);
    }
    zmq_msg_close(&part);
    return parts;
  }

  void require_key(const std::string &path) {
    std::string secret;
    std::ifstream(path) >> secret;
    char public_text[41];
    if (!zmq_has("curve")) throw std::runtime_error("this libzmq was built without CURVE, so it cannot use a key");
    if (secret.size() != 40 || zmq_curve_public(public_text, secret.c_str()))
      throw std::runtime_error(path + " is not a key file; make one with pyprob-like keygen");
    zmq_z85_decode(reinterpret_cast<uint8_t *>(public_key_.data()), public_text);
    gate_ = zmq_socket(context_, ZMQ_REP);
    const int yes = 1;
    check(zmq_bind(gate_, "inproc://zeromq.zap.01"), "check keys");
    check(zmq_setsockopt(socket_, ZMQ_CURVE_SERVER, &yes, sizeof yes), "use CURVE");
    check(zmq_setsockopt(socket_, ZMQ_CURVE_SECRETKEY, secret.c_str(), 41), "use the key");
  }

  // CURVE alone admits any client that knows our public key. This answers libzmq's question whether it has our secret.
  void admit() {
    const std::vector<std::string> request = frames(gate_);
    const bool known = request.size() == 7 && request[5] == "CURVE" && request[6] == public_key_;
    const std::string reply[] = {"1.0", request.at(1), known ? "200" : "400", "", "", ""};
    for (const std::string &part : reply)
      zmq_send(gate_, part.data(), part.size(), &part == &reply[5] ? 0 : ZMQ_SNDMORE);
  }

  const ppl_model &model_;
  const std::unique_ptr<Executor> executor_;
  BatchSession batch_;
  StockSession stock_;
  bool extended_ = false;
  void *context_, *socket_, *gate_ = nullptr;
  std::string public_key_ = std::string(32, '\0');
};

}  // namespace ppl_internal
