#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace leasekv::bench {

struct Property {
  std::string name;
  std::string value;
  int line = 0;  // Where it starts, from 1.
};

// Parses the syntax of Java's property files, from text as ReadTextFile gives it. The last
// setting of a name wins. Unlike Java, it drops the blanks after a value.
std::vector<Property> ParseProperties(std::string_view text);

}  // namespace leasekv::bench
