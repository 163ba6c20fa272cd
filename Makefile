GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
NFPM          := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

# The latest tag, or else the date and hash of the commit.
ifndef VERSION
VERSION := $(shell git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null || \
	TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format='0.0.0-%cd-%h' 2>/dev/null || echo 0.0.0)
endif
override VERSION := $(VERSION:v%=%)

ARCHES := amd64 arm64
BUILD  := go build -trimpath -tags urfave_cli_no_docs \
	-ldflags '-s -w -X github.com/emberfs/emberfs/cmd.version=$(VERSION)'

IMAGE     ?= localhost/emberfs:$(VERSION)
ARCH      ?= $(shell go env GOARCH)
CA_BUNDLE ?= /etc/ssl/certs/ca-certificates.crt

.PHONY: build image test test-guest test-cluster lint fetch-linter bench dist clean

build:
	CGO_ENABLED=0 $(BUILD) -o emberfs .

# Only the binary and the CA certificates.
image:
	rm -rf dist/image
	install -D -m 644 $(CA_BUNDLE) dist/image/etc/ssl/certs/ca-certificates.crt
	CGO_ENABLED=0 GOOS=linux GOARCH=$(ARCH) $(BUILD) -o dist/image/emberfs .
	packaging/build-image dist/emberfs_$(VERSION)_image_$(ARCH).tar $(IMAGE) $(ARCH) dist/image /emberfs
	rm -r dist/image

# The race detector needs cgo; emberfs itself does not.
test:
	.ci/install-test-tools
	CGO_ENABLED=1 go test -race -timeout 20m ./...

test-guest: ARCHES := amd64
test-guest: dist
	tests/guest/run dist/emberfs_$(VERSION)_linux_amd64.deb $(SCENARIOS)

test-cluster: image
	go test -tags cluster -count 1 -timeout 40m -v ./tests/cluster $(if $(CNI),-cni $(CNI)) -image $(CURDIR)/dist/emberfs_$(VERSION)_image_$(ARCH).tar

lint:
	go vet -tags cluster ./...
	go run $(GOLANGCI_LINT) run ./...

fetch-linter:
	go install -n $(GOLANGCI_LINT) >/dev/null 2>&1

bench:
	go run ./tests/bench

dist:
	rm -rf dist
	mkdir -p dist/completions
	set -e; for shell in bash zsh fish; do go run . completion $$shell > dist/completions/emberfs.$$shell; done
	set -e; for arch in $(ARCHES); do \
		name=emberfs_$(VERSION)_linux_$$arch; \
		mkdir dist/stage; \
		CGO_ENABLED=0 GOOS=linux GOARCH=$$arch $(BUILD) -o dist/stage/emberfs .; \
		cp -R README.md $(wildcard LICENSE*) docs dist/completions packaging/emberfs@.service packaging/example.conf dist/stage; \
		tar -C dist -czf dist/$$name.tar.gz --owner=0 --group=0 --sort=name --transform "s,^stage,$$name," stage; \
		ARCH=$$arch VERSION=$(VERSION) go run $(NFPM) package --config packaging/nfpm.yaml --packager deb --target dist/$$name.deb; \
		rm -r dist/stage; \
		$(MAKE) image ARCH=$$arch; \
	done
	cp -R packaging/helm/emberfs dist/emberfs
	sed -i 's/: 0.0.0$$/: $(VERSION)/' dist/emberfs/Chart.yaml
	tar -C dist -czf dist/emberfs_$(VERSION)_chart.tgz --owner=0 --group=0 --sort=name emberfs
	rm -r dist/completions dist/emberfs
	cd dist && sha256sum emberfs_* > SHA256SUMS

clean:
	rm -rf dist emberfs
