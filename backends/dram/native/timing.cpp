#include "timing.h"

#include <algorithm>
#include <limits>

#ifdef _MSC_VER
#include <intrin.h>
#endif

namespace goboc::dram {
namespace {

// From a read's data to a write's: an idle clock, and the write's preamble.
constexpr int64_t kBusTurnaroundClocks = 2;
constexpr int64_t kAddressSpace = int64_t{1} << 48;

int lowest_bit(uint64_t value) {
#ifdef _MSC_VER
  unsigned long bit;
  _BitScanForward64(&bit, value);
  return static_cast<int>(bit);
#else
  return __builtin_ctzll(value);
#endif
}

void delay(int64_t& time, int64_t until) { time = std::max(time, until); }

void advance(size_t& slot, size_t slots) { slot = slot + 1 == slots ? 0 : slot + 1; }

}  // namespace

Channel::Channel(const Timing& timing)
    : timing_(timing),
      group_bits_(lowest_bit(timing.bank_groups)),
      column_bits_(lowest_bit(timing.row_bytes / kBurstBytes)),
      bank_bits_(lowest_bit(timing.banks_per_group)),
      banks_(timing.bank_groups * timing.banks_per_group),
      groups_(timing.bank_groups),
      slot_free_at_(timing.queue),
      refresh_at_(timing.trefi) {}

void Channel::request(int64_t burst, bool write, int64_t start) {
  while (queued_ == timing_.queue) step();
  // From the lowest bits up: bank group, column, bank, row.
  const int64_t page = burst >> (group_bits_ + column_bits_);
  const int64_t row = page >> bank_bits_;
  const int64_t number =
      (page & (timing_.banks_per_group - 1)) << group_bits_ | (burst & (timing_.bank_groups - 1));
  Bank& bank = banks_[number];
  if (bank.open_row == row) {
    ++bank.hits[write];
  } else {
    bank.misses.push_back({row, std::max(start, slot_free_at_[slot_to_take_]), write});
  }
  advance(slot_to_take_, slot_free_at_.size());
  busy_banks_ |= uint64_t{1} << number;
  start_ = start;
  ++queued_;
}

int64_t Channel::drain() {
  while (queued_ > 0) step();
  return finish_;
}

inline Channel::Command Channel::next_command(int number) const {
  const Bank& bank = banks_[number];
  const Group& group = groups_[number & (timing_.bank_groups - 1)];
  if (bank.hits[0] || bank.hits[1]) {
    const bool write = !bank.hits[0] || (bank.hits[1] && group.access_at[1] < group.access_at[0]);
    return {std::max({start_, bank.access_at, group.access_at[write]}), number,
            write ? Kind::kWrite : Kind::kRead};
  }
  const int64_t arrival = bank.misses.front().arrival;
  if (bank.open_row != kClosed) {
    return {std::max(arrival, bank.precharge_at), number, Kind::kPrecharge};
  }
  const int64_t window = activate_window_[events_.activates % activate_window_.size()];
  return {std::max({arrival, bank.activate_at, group.activate_at, window}), number,
          Kind::kActivate};
}

void Channel::step() {
  Command first{std::numeric_limits<int64_t>::max(), 0, Kind::kRead};
  for (uint64_t busy = busy_banks_; busy; busy &= busy - 1) {
    const Command command = next_command(lowest_bit(busy));
    // A tie goes to the bank that has waited longest.
    if (command.time < first.time ||
        (command.time == first.time &&
         banks_[command.bank].last_access < banks_[first.bank].last_access)) {
      first = command;
    }
  }
  if (first.time >= refresh_at_) {
    refresh(first.time);
  } else if (first.kind == Kind::kActivate) {
    activate(first);
  } else if (first.kind == Kind::kPrecharge) {
    banks_[first.bank].open_row = kClosed;
    delay(banks_[first.bank].activate_at, first.time + timing_.trp);
  } else {
    access(first);
  }
}

void Channel::access(const Command& command) {
  const bool write = command.kind == Kind::kWrite;
  const int64_t data_end = command.time + (write ? timing_.cwl : timing_.cl) + kBurstClocks;
  const Group& own = groups_[command.bank & (timing_.bank_groups - 1)];
  for (Group& group : groups_) {
    const bool same = &group == &own;
    delay(group.access_at[write], command.time + (same ? timing_.tccd_l : timing_.tccd_s));
    delay(group.access_at[!write], write ? data_end + (same ? timing_.twtr_l : timing_.twtr_s)
                                         : data_end + kBusTurnaroundClocks - timing_.cwl);
  }
  Bank& bank = banks_[command.bank];
  delay(bank.precharge_at, write ? data_end + timing_.twr : command.time + timing_.trtp);
  bank.last_access = command.time;
  --bank.hits[write];
  if (!bank.hits[0] && !bank.hits[1] && bank.misses.empty()) {
    busy_banks_ &= ~(uint64_t{1} << command.bank);
  }
  slot_free_at_[slot_to_free_] = command.time;
  advance(slot_to_free_, slot_free_at_.size());
  --queued_;
  ++(write ? events_.writes : events_.reads);
  delay(finish_, data_end);
}

void Channel::activate(const Command& command) {
  const Group& own = groups_[command.bank & (timing_.bank_groups - 1)];
  for (Group& group : groups_) {
    delay(group.activate_at, command.time + (&group == &own ? timing_.trrd_l : timing_.trrd_s));
  }
  activate_window_[events_.activates++ % activate_window_.size()] = command.time + timing_.tfaw;

  Bank& bank = banks_[command.bank];
  bank.open_row = bank.misses.front().row;
  bank.access_at = command.time + timing_.trcd;
  bank.precharge_at = command.time + timing_.tras;
  const auto now_hits = [&](const Request& request) {
    bank.hits[request.write] += request.row == bank.open_row;
    return request.row == bank.open_row;
  };
  bank.misses.erase(std::remove_if(bank.misses.begin(), bank.misses.end(), now_hits),
                    bank.misses.end());
}

// Closes every bank for the refreshes that are due by `until`. An idle rank may owe many.
void Channel::refresh(int64_t until) {
  const int64_t due = (until - refresh_at_) / timing_.trefi + 1;
  const int64_t last = refresh_at_ + (due - 1) * timing_.trefi;
  int64_t begin = last;
  for (const Bank& bank : banks_) {
    delay(begin, bank.activate_at);
    if (bank.open_row != kClosed) {
      delay(begin, std::max(refresh_at_, bank.precharge_at) + timing_.trp);
    }
  }
  for (Bank& bank : banks_) {
    for (const bool write : {false, true}) {
      bank.misses.insert(bank.misses.begin(), bank.hits[write], {bank.open_row, start_, write});
    }
    bank.hits = {};
    bank.open_row = kClosed;
    bank.activate_at = begin + timing_.trfc;
  }
  events_.refreshes += due;
  refresh_at_ = last + timing_.trefi;
}

int64_t Memory::transfer(const int64_t* spans, int64_t count, int64_t start) {
  const int64_t channels = static_cast<int64_t>(channels_.size());
  const auto outside = [](int64_t value) { return value < 0 || value >= kAddressSpace; };
  if (std::any_of(spans, spans + 3 * count, outside)) return -1;
  bool moved = false;
  for (const int64_t* span = spans; span < spans + 3 * count; span += 3) {
    if (span[1] == 0) continue;
    const int64_t first = span[0] / kBurstBytes, last = (span[0] + span[1] - 1) / kBurstBytes;
    int64_t channel = first % channels, burst = first / channels;
    for (int64_t i = first; i <= last; ++i) {
      channels_[channel].request(burst, span[2] != 0, start);
      if (++channel == channels) channel = 0, ++burst;
    }
    moved = true;
  }
  int64_t finish = 0;
  if (moved) {
    for (Channel& channel : channels_) delay(finish, channel.drain());
  }
  return finish;
}

Events Memory::events() const {
  Events sum;
  for (const Channel& channel : channels_) {
    sum.reads += channel.events().reads;
    sum.writes += channel.events().writes;
    sum.activates += channel.events().activates;
    sum.refreshes += channel.events().refreshes;
  }
  return sum;
}

}  // namespace goboc::dram
