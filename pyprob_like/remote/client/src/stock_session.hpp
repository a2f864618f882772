// The simulator's side of PPX 1.0: one execution, and a message for each event.
#pragma once

#include <cmath>
#include <cstdio>

#include "execution.hpp"
#include "wire.hpp"

namespace ppl_internal {

class StockSession {
 public:
  explicit StockSession(Executor &executor) : executor_(executor) {}

  // Forget the run. The caller ends its execution.
  void forget() { expected_ = ppx::Body::Run; }

  void answer(const ppx::Message &message, Builder &builder) {
    try {
      if (message.body_type() != expected_ || !message.body())
        throw std::runtime_error("protocol error: an unexpected message");
      if (expected_ == ppx::Body::Run) start();
      if (expected_ == ppx::Body::SampleResult) resume(message.body_as_SampleResult()->result());
      tell(next_event(), builder);
    } catch (const std::exception &error) {
      // PPX 1.0 has no message for an error.
      std::fprintf(stderr, "pyprob-like: %s\n", error.what());
      executor_.kill_all();
      forget();
      builder.Clear();
      seal(builder, ppx::CreateReset(builder));
    }
  }

 private:
  void start() {
    max_events = 10'000'000;
    tries_ = 0;
    executor_.kill_all();
    executor_.start(0, fresh_seed());
    advance();
  }

  void resume(const ppx::Tensor *result) {
    const std::string_view values = bytes_of(result ? result->data() : nullptr);
    if (values.size() != wants_ * sizeof(double)) throw std::runtime_error("protocol error: a draw of the wrong size");
    executor_.resume(0, values);
    advance();
  }

  void advance() {
    const auto deliver = [&](uint32_t, std::string_view events) {
      unsent_ = Reader(events_ = events);
      return true;
    };
    executor_.advance(deliver, Clock::time_point::max(), INFINITY);
  }

  // PPX 1.0 has no marks for a rejection loop, so they are answered here. That leaves a plain loop, which is right too.
  Event next_event() {
    for (;;) {
      const Event event(unsent_);
      if (!is_loop(event.header.kind)) return event;
      if (++tries_ > max_events) throw std::runtime_error("an execution never ends");
      std::string try_again;
      put<double>(try_again, Reader(event.numbers).get<double>() == 0);
      executor_.resume(0, try_again);
      advance();
    }
  }

  void tell(const Event &event, Builder &builder) {
    const Site site(event.site);
    if (site.kind == ppx::Kind::Failure) throw std::runtime_error("an execution failed: " + std::string(event.text));
    if (!event.ends() && !site.waits && unsent_.done()) throw std::runtime_error("an execution never ends");
    std::vector<flatbuffers::Offset<ppx::Tensor>> tensors;
    Reader numbers(event.numbers);
    for (const Shape &shape : site.shapes) {
      std::vector<double> data;
      append_numbers(data, numbers.bytes(size_of(shape) * sizeof(double)));
      tensors.push_back(ppx::CreateTensorDirect(builder, &data, &shape));
    }
    const auto value = site.has_value ? tensors.back() : 0;
    const char *name = site.name.c_str(), *address = site.address.empty() ? name : site.address.c_str();
    if (site.kind == ppx::Kind::Return) {
      forget();
      return seal(builder, ppx::CreateRunResult(builder, value));
    }
    if (site.kind == ppx::Kind::Tag) {
      expected_ = ppx::Body::TagResult;
      return seal(builder, ppx::CreateTagDirect(builder, address, name, value));
    }
    const ppx::Distribution type = distribution_type(site);
    // Every distribution of PPX is a table of its tensors, in the order in which we hold them.
    const auto table = builder.StartTable();
    for (int i = 0; i < parameter_count(site.names); ++i)
      builder.AddOffset(flatbuffers::FieldIndexToOffset(static_cast<flatbuffers::voffset_t>(i)), tensors[i]);
    const flatbuffers::Offset<void> distribution(builder.EndTable(table));
    wants_ = event.header.wants;
    expected_ = site.kind == ppx::Kind::Sample ? ppx::Body::SampleResult : ppx::Body::ObserveResult;
    if (site.kind == ppx::Kind::Sample)
      seal(builder, ppx::CreateSampleDirect(builder, address, name, type, distribution, site.control));
    else
      seal(builder, ppx::CreateObserveDirect(builder, address, name, type, distribution, value));
  }

  static ppx::Distribution distribution_type(const Site &site) {
    static const char *const parameters[] = {"",
                                             "loc scale",
                                             "low high",
                                             "probs",
                                             "rate",
                                             "probs",
                                             "concentration1 concentration0",
                                             "rate",
                                             "concentration rate",
                                             "loc scale",
                                             "total_count probs",
                                             "scale concentration"};
    std::string lack = site.kind == ppx::Kind::Factor ? "factor" : site.family + "(" + site.names + ")";
    if (site.kind == ppx::Kind::Observe && site.waits)
      lack = "an observe that returns its datum";
    else if (site.kind == ppx::Kind::Covariate)
      lack = "a covariate";
    else
      for (ppx::Distribution type : ppx::EnumValuesDistribution())
        if (site.family == ppx::EnumNameDistribution(type) && site.names == parameters[static_cast<int>(type)])
          return type;
    throw std::runtime_error("the controller speaks only PPX 1.0, which cannot express " + lack + " at '" +
                             (site.name.empty() ? site.address : site.name) + "'");
  }

  Executor &executor_;
  ppx::Body expected_ = ppx::Body::Run;
  std::string events_;
  Reader unsent_{{}};
  size_t wants_ = 0, tries_ = 0;
};

}  // namespace ppl_internal
