# Designs every problem in this folder and runs one sweep. Safe under `make -j`.
#
#   make -j2                             build/NAME.json for each NAME.toml, and build/sweep/results.csv
#   make verify                          re-check all of them
#   make build/NAME.html build/NAME.c    a report, and C code

ROBUSTCTL ?= $(firstword $(wildcard ../.venv/bin/robustctl) robustctl)
SWEPT ?= drc-ed-cam.toml
EPSILON ?= 100,150
ETA ?= 9,12

GAINS := $(patsubst %.toml,build/%.json,$(wildcard *.toml))

.PHONY: all verify clean
all: $(GAINS) build/sweep/results.csv

# The .d file lists the CSV and matrix files that the problem refers to.
build/%.json: %.toml
	$(ROBUSTCTL) design $< -o $@ --depfile $(@:.json=.d) --quiet

build/sweep/results.csv: $(SWEPT)
	$(ROBUSTCTL) sweep $< --vary design.epsilon=$(EPSILON) --vary design.eta=$(ETA) -o $(@D) --depfile $(@D).d --quiet

build/%.html: build/%.json
	$(ROBUSTCTL) report $< -o $@ --quiet

build/%.c: build/%.json
	$(ROBUSTCTL) export $< --to c -o $@ --quiet

verify: all
	$(ROBUSTCTL) verify $(GAINS) $$(find build/sweep -name '*.json')

clean:
	rm -rf build

-include $(wildcard build/*.d)
