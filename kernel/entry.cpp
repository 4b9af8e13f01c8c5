// The ways into the library, from Python and from XLA, and its threads.

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "kernel.h"
#include "xla/ffi/api/c_api.h"

namespace qbox {
namespace {

// Only what version 0.1 of XLA's C interface had is used, and that version is announced whichever
// jaxlib gave the header. So one build serves every jaxlib from 0.7.2, which refuses later ones.
constexpr int kMinorVersion = 1;
static_assert(XLA_FFI_API_MAJOR == 0);
static_assert(type_code<std::int8_t>() == XLA_FFI_DataType_S8 &&
              type_code<std::uint64_t>() == XLA_FFI_DataType_U64 &&
              type_code<double>() == XLA_FFI_DataType_F64 &&
              type_code<Complex>() == XLA_FFI_DataType_C128);

// Starting a thread takes about as long as a fifth of this many operations.
constexpr double kOperationsPerThread = 4e5;

std::atomic<int> most_threads{1};

// The fault that the work threw, or null.
template <class Work>
const char* fault_of(const Work& work) {
  thread_local std::string fault;
  try {
    work();
    return nullptr;
  } catch (const std::exception& error) {
    fault = error.what();
    return fault.c_str();
  }
}

Buffer from_xla(const void* argument) {
  const auto& given = *static_cast<const XLA_FFI_Buffer*>(argument);
  require(given.rank <= Buffer::kMostAxes, "an array has too many axes");
  Buffer buffer{given.data, given.dtype, given.rank, {}};
  std::copy_n(given.dims, given.rank, buffer.shape);
  return buffer;
}

// Parts of some work, each done once. A thread that comes too late touches nothing but the job.
class Job {
 public:
  Job(int parts, const std::function<void(int)>& work)
      : parts_(parts), work_(work), unfinished_(parts), faults_(parts) {}

  void help() {
    for (int part; (part = next_++) < parts_;) run(part);
  }

  // Returns when all parts are done.
  void lead() {
    run(0);
    help();
    // The others are as a rule about to end, and waking from a sleep takes longer than that.
    const auto patience = std::chrono::steady_clock::now() + std::chrono::microseconds(50);
    while (unfinished_ && std::chrono::steady_clock::now() < patience) continue;
    if (unfinished_) {
      std::unique_lock lock(mutex_);
      finished_.wait(lock, [&] { return !unfinished_; });
    }
    for (const auto& fault : faults_) {
      if (fault) std::rethrow_exception(fault);
    }
  }

 private:
  void run(int part) {
    try {
      work_(part);
    } catch (...) {
      faults_[part] = std::current_exception();
    }
    if (--unfinished_) return;
    const std::lock_guard lock(mutex_);
    finished_.notify_one();
  }

  const int parts_;
  const std::function<void(int)>& work_;
  std::atomic<int> next_{1}, unfinished_;
  std::vector<std::exception_ptr> faults_;
  std::mutex mutex_;
  std::condition_variable finished_;
};

}  // namespace

int threads_for(double operations) {
  return static_cast<int>(std::clamp<double>(operations / kOperationsPerThread, 1, most_threads));
}

// Threads live for one call. None spins between calls, and a forked process inherits no pool.
// The caller does the parts that no thread has begun, so it never waits for one to get a core.
void on_threads(int threads, const std::function<void(int)>& work) {
  if (threads < 1) return;
  const auto job = std::make_shared<Job>(threads, work);
  try {
    for (int thread = 1; thread < threads; ++thread) std::thread([job] { job->help(); }).detach();
  } catch (const std::exception&) {  // the system allows no more threads
  }
  job->lead();
}

// The last buffer is the result.
const char* call_from_python(Kernel kernel, const Buffer* buffers, Index count) {
  return fault_of([&] { kernel({buffers, count - 1, buffers[count - 1]}); });
}

XLA_FFI_Error* call_from_xla(Kernel kernel, XLA_FFI_CallFrame* frame) {
  if (auto* extension = frame->extension_start;
      extension && extension->type == XLA_FFI_Extension_Metadata) {
    auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(extension)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, 0, kMinorVersion};
    metadata->traits = 0;
    return nullptr;
  }
  const char* fault = fault_of([&] {
    std::vector<Buffer> arguments(frame->args.size);
    std::transform(frame->args.args, frame->args.args + frame->args.size, arguments.begin(),
                   from_xla);
    kernel({arguments.data(), frame->args.size, from_xla(frame->rets.rets[0])});
  });
  if (!fault) return nullptr;
  XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, fault,
                                  XLA_FFI_Error_Code_INVALID_ARGUMENT};
  return frame->api->XLA_FFI_Error_Create(&error);
}

}  // namespace qbox

QBOX_EXPORT const char* qbox_digest() { return QBOX_DIGEST; }

QBOX_EXPORT void qbox_set_threads(int threads) { qbox::most_threads = std::max(threads, 1); }

// The best library that this processor can run. The list matches the flags in CMakeLists.txt.
QBOX_EXPORT const char* qbox_instruction_set() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
      __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2") &&
      __builtin_cpu_supports("popcnt")) {
    return "avx2";
  }
#endif
  return "baseline";
}
