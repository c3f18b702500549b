// Clocks the Verilated core for harness.py, which defines the widths, and the columns of the rows and of the pins.
#include <cstdint>

#include "Vtop.h"

namespace {
constexpr int kDrainClocks = 18, kPatience = 30, kHalfRange = 1 << (kCodeBits - 1), kCodeMask = 2 * kHalfRange - 1;

int64_t extend(uint32_t bits, int width) { return int32_t(bits << (32 - width)) >> (32 - width); }

struct Bench {
    VerilatedContext context;
    Vtop* top;
    int64_t* row = nullptr;  // where the next result goes
    int undrained = 0;

    Bench() {
        context.threads(1);
        top = new Vtop(&context);
        top->adc_valid = 0;
        top->eval();
    }
    ~Bench() { delete top; }

    void clock() {
        top->clk = 0;
        top->eval();
        top->clk = 1;
        top->eval();
        undrained = top->adc_valid ? kDrainClocks : undrained - (undrained > 0);
        if (!top->result_valid || !row) return;
        const uint32_t estimate[] = {top->estimate___05F0, top->estimate___05F1, top->estimate___05F2, top->estimate___05F3};
        row[0] = extend(top->result___05F0, kCodeBits), row[1] = extend(top->result___05F1, kCodeBits);
        for (int i = 0; i < 4; ++i) row[kEstimate + i] = extend(estimate[i], kStateBits);
        row[kInnovation] = extend(top->innovation___05F0, kReadingBits);
        row[kInnovation + 1] = extend(top->innovation___05F1, kReadingBits);
        row += kColumns;
    }

    void word(int64_t first, int64_t second, bool reference) {
        top->adc___05F0 = first & kCodeMask, top->adc___05F1 = second & kCodeMask;
        top->__SYM__reference = reference, top->adc_valid = 1;
        clock();
    }

    // Words as equal as their sums allow.
    void sample(int64_t length, int64_t first, int64_t second, int64_t edge, int64_t* into) {
        const int64_t lift = kHalfRange * length;
        for (int64_t k = 0; k < length; ++k)
            word((first + lift + k) / length - kHalfRange, (second + lift + k) / length - kHalfRange, k == edge);
        into[kEnable] = top->enable, into[kMode] = top->mode;
    }

    void await_results(const int64_t* end) {
        top->adc_valid = 0;
        for (int k = 0; k < kPatience && row != end; ++k) clock();
        row = nullptr;
    }

    bool access(uint32_t address, bool write, uint32_t& data) {
        top->adc_valid = 0;
        while (undrained) clock();
        top->bus___05Faddr = address, top->bus___05Fwdata = data;
        top->bus___05Fwen = write, top->bus___05Fren = !write;
        for (int k = 0; k < kPatience; ++k) {
            clock();
            top->bus___05Fwen = top->bus___05Fren = 0;
            if (!top->bus___05Fack) continue;
            data = top->bus___05Frdata;
            return true;
        }
        return false;
    }
};
}  // namespace

extern "C" {
EXPORT Bench* create() { return new Bench; }
EXPORT void destroy(Bench* bench) { delete bench; }

// Returns how many of the accesses were acknowledged.
EXPORT int64_t transfer(Bench* bench, int64_t address, int64_t count, int64_t write, uint32_t* words) {
    for (int64_t k = 0; k < count; ++k)
        if (!bench->access(uint32_t(address + 4 * k), write, words[k])) return k;
    return count;
}

// One sample, for a closed loop. The core's time stands still until its result is out.
EXPORT void step(Bench* bench, int64_t length, int64_t first, int64_t second, int64_t* row) {
    bench->row = row;
    bench->sample(length, first, second, -1, row);
    bench->await_results(row + kColumns);
}

// Samples back to back, as on a board.
EXPORT void run(Bench* bench, int64_t count, int64_t length, const int64_t* sums, const int64_t* edges, int64_t* rows) {
    bench->row = rows;
    for (int64_t k = 0; k < count; ++k) bench->sample(length, sums[2 * k], sums[2 * k + 1], edges[k], rows + k * kColumns);
    bench->await_results(rows + count * kColumns);
}

// The same from the words themselves. Unless it is null, `pins` takes the pins in the clock of each word.
EXPORT void run_words(Bench* bench, int64_t count, int64_t length, const int64_t* words, const int64_t* edges,
                      int64_t* rows, int64_t* pins) {
    Vtop* top = bench->top;
    bench->row = rows;
    for (int64_t k = 0; k < count; ++k) {
        for (int64_t j = 0; j < length; ++j, words += 2) {
            if (pins) {
                const int64_t now[kPins] = {extend(top->dac___05F0, kCodeBits), extend(top->dac___05F1, kCodeBits),
                                            top->sync, top->enable, top->drive, top->locked};
                for (int64_t level : now) *pins++ = level;
            }
            bench->word(words[0], words[1], j == edges[k]);
        }
        rows[k * kColumns + kEnable] = top->enable, rows[k * kColumns + kMode] = top->mode;
    }
    bench->await_results(rows + count * kColumns);
}
}
