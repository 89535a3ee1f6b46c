// codec_tests [FILE]: runs the tests in that file, such as test_rans.cpp, or all of them.
#include "check.hpp"

#include <cstdio>
#include <map>

namespace tests {
namespace {

struct Test {
  std::string file;
  const char *name;
  void (*run)();
};

std::vector<Test> &all_tests() {
  static std::vector<Test> tests;
  return tests;
}

} // namespace

bool add_test(const char *file, const char *name, void (*run)()) {
  const std::string path = file;
  all_tests().push_back({path.substr(path.rfind('/') + 1), name, run});
  return true;
}

void check(bool condition, const char *text, int line) {
  if (!condition) {
    throw std::logic_error("line " + std::to_string(line) + ": " + text);
  }
}

double entropy_bytes(const Integers &values) {
  std::map<std::int32_t, double> counts;
  for (const std::int32_t value : values) {
    ++counts[value];
  }
  double bits = 0;
  for (const auto &[value, count] : counts) {
    bits += count * std::log2(static_cast<double>(values.size()) / count);
  }
  return bits / 8;
}

} // namespace tests

int main(int count, char **arguments) {
  int passed = 0;
  int failed = 0;
  for (const auto &test : tests::all_tests()) {
    if (count > 1 && test.file != arguments[1]) {
      continue;
    }
    for (const std::string &isa : htcore::available_isas()) {
      htcore::use_isa(isa);
      try {
        test.run();
        ++passed;
      } catch (const std::exception &error) {
        std::printf("FAILED %s, %s, on %s: %s\n", test.file.c_str(), test.name, isa.c_str(), error.what());
        ++failed;
      }
    }
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return passed > 0 && failed == 0 ? 0 : 1;
}
