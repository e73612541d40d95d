// Work for the compiler: the whole standard library, and its regular expressions instantiated.
#include <bits/stdc++.h>

int main(int, char **arguments) {
  std::regex pattern(arguments[1]);
  std::map<std::string, int> counts;
  for (std::string line; std::getline(std::cin, line);)
    if (std::smatch match; std::regex_search(line, match, pattern)) counts[match.str()]++;
  for (auto &[text, count] : counts) std::cout << count << ' ' << text << '\n';
}
