package main

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// briefTTL stands in for a minute in the jobs that let metadata expire.
const briefTTL = 8 * time.Second

// job runs a workload against an uneven store.
func job(name string, runsOn func(string) bool, run func(*trial)) workload {
	return workload{name, "jobs", runsOn, func(t *trial) {
		t.uneven = true
		run(t)
	}}
}

// cold records the speed of some work on an empty cache, and what it cost.
func (t *trial) cold(unit string, amount, bytesRead float64, work func()) {
	t.mountEmpty()
	fetched := t.fetched(func() { t.speed("cold", unit, amount, work) })
	t.record("fetched", "× read", fetched/bytesRead)
}

// nextDay restarts the system once its metadata has expired.
func (t *trial) nextDay() {
	if t.unmount(); t.system != local {
		time.Sleep(t.ttl)
	}
	t.remount()
}

func download(t *trial, pool []byte) {
	f := t.oneFile(gib, pool)
	t.cold("MB/s", float64(f.size)/1e6, float64(f.size), func() { t.with(f, 0, reader.readAll) })
}

// weights maps a model's file, in which the tensors lie in the order of their
// names, and reads them in the order of its layers.
func weights(t *trial) {
	type tensor struct {
		name  string
		order int
		extent
	}
	var tensors []tensor
	parts := []struct {
		name string
		size int64
	}{{"norm", 8 * kib}, {"query", 4 * mib}, {"key", 2 * mib}, {"value", 2 * mib}, {"output", 4 * mib}, {"up", 9 * mib}, {"down", 9 * mib}}
	for layer := range t.count(32) {
		for _, p := range parts {
			tensors = append(tensors, tensor{fmt.Sprintf("layers.%d.%s", layer, p.name), len(tensors), extent{Length: p.size}})
		}
	}
	slices.SortFunc(tensors, func(a, b tensor) int { return cmp.Compare(a.name, b.name) })
	f, extents := file{path: "weights", size: 30_000, pool: noise()}, make([]extent, len(tensors))
	for _, tensor := range tensors {
		extents[tensor.order], f.size = extent{f.size, tensor.Length}, f.size+tensor.Length
	}
	t.serve([]file{f})
	t.remount()
	fetched := t.fetched(func() { t.record("cold", "MB/s", float64(f.size)/1e6/t.timeMapped(f, extents)) })
	t.record("fetched", "× read", fetched/float64(f.size))
}

// query reads as a Parquet reader does: the footer, and then three of twenty
// columns in each row group. Columns differ in size, and vary from group to group.
func query(t *trial) {
	const columns, footer = 20, 100 * kib
	random, f, useful := rand.New(rand.NewPCG(1, 0)), file{path: "table", size: 4, pool: noise()}, float64(footer)
	var wanted []extent
	for i := range t.count(20) * columns {
		typical := float64(mib + i%columns%4*mib)
		chunk := extent{f.size, int64(typical * (1 + 0.05*random.NormFloat64()))}
		if f.size += chunk.Length; slices.Contains([]int{2, 7, 15}, i%columns) {
			wanted, useful = append(wanted, chunk), useful+float64(chunk.Length)
		}
	}
	f.size += footer
	t.serve([]file{f})
	t.cold("MB/s", useful/1e6, useful, func() {
		t.with(f, 0, func(r reader) {
			r.read(f.size-footer, footer)
			for _, chunk := range wanted {
				r.read(chunk.Offset, chunk.Length)
			}
		})
	})
}

func shuffled(files []file, seed uint64) []file {
	files = slices.Clone(files)
	rand.New(rand.NewPCG(seed, 2)).Shuffle(len(files), func(i, k int) { files[i], files[k] = files[k], files[i] })
	return files
}

// load opens files by name, as the workers of a training loader do.
func (t *trial) load(files []file) {
	const workers = 8
	parallel(workers, func(worker int) {
		for i := worker; i < len(files); i += workers {
			t.with(files[i], 0, reader.readAll)
		}
	})
}

// training is a first epoch, over images in a folder for each class. A validation set lies beside them unread.
func training(t *trial) {
	files := series("images/train/%d", t.count(8000), 0, noise())
	for i := range files {
		files[i].path, files[i].size = fmt.Sprintf("images/train/class-%d/%x.jpeg", i%100, i*2654435761%(1<<32)), int64(20*kib+i*37%(40*kib))
	}
	t.serve(slices.Concat(files, series("images/val/%05d.jpeg", t.count(2000), 40*kib, noise())))
	t.cold("files/s", float64(len(files)), float64(totalSize(files)), func() { t.load(shuffled(files, 1)) })
}

func hashed(folder string, count int, size int64) []file {
	files := series(folder+"/%d", count, size, noise())
	for i := range files {
		sum := sha256.Sum256([]byte(files[i].path))
		files[i].path = fmt.Sprintf("%s/%x.bin", folder, sum[:10])
	}
	return files
}

// revisit reads cached files out of a huge folder on the day after, and goes on while its listing expires twice.
func revisit(t *trial) {
	t.ttl = briefTTL
	files := hashed("store", t.count(80_000), 3*kib)
	t.serve(files)
	files = shuffled(files, 1)[:t.count(3000)]
	t.remount()
	t.load(files)
	t.nextDay()
	t.speed("the day after", "files/s", float64(len(files)), func() { t.load(files) })
	slowest := time.Duration(0)
	for start, round := time.Now(), uint64(0); time.Since(start) < 5*briefTTL/2; round++ {
		batch, began := shuffled(files, round)[:min(256, len(files))], time.Now()
		t.load(batch)
		slowest = max(slowest, time.Since(began))
		time.Sleep(100 * time.Millisecond)
	}
	t.record("slowest batch of 256", "ms", slowest.Seconds()*1000)
}

// program starts Python with its library, compiled, on the mount.
func program(t *trial) {
	const (
		compile = `import compileall, os, shutil, sys
skip = shutil.ignore_patterns("test", "tests", "__pycache__", "*-packages", "config-*")
shutil.copytree(os.path.dirname(os.__file__), "python", ignore=skip, ignore_dangling_symlinks=True)
compileall.compile_dir("python", quiet=2, legacy=True)
print(sys.executable, end="")`
		imports = `import sys; sys.path[:0] = sys.argv[1:]
import asyncio, configparser, csv, decimal, doctest, email.parser, http.client, logging.config, mailbox, multiprocessing.managers
import pathlib, pickle, smtplib, statistics, subprocess, tempfile, unittest, urllib.parse, uuid, xml.sax.saxutils, zoneinfo
assert asyncio.__file__.startswith(sys.argv[1])`
	)
	t.ttl = briefTTL
	python, err := t.command("python3", "-c", compile).Output()
	check(err)
	var files []file
	eachFile(filepath.Join(t.home, "python"), func(path string) {
		if data, err := os.ReadFile(path); filepath.Ext(path) != ".py" {
			check(err)
			files = append(files, file{path: strings.TrimPrefix(path, t.home+"/"), size: int64(len(data)), pool: data})
		}
	})
	t.serve(files)
	start := func() {
		library := filepath.Join(t.root, "python")
		if out, err := t.command(string(python), "-S", "-c", imports, library, library+"/lib-dynload").CombinedOutput(); err != nil {
			failf("starting Python: %w: %s", err, out)
		}
	}
	t.remount()
	t.recordFetched("fetched", func() { t.speed("cold", "starts/s", 1, start) })
	t.nextDay()
	t.speed("the day after", "starts/s", 1, start)
}

// listing is ls of a huge folder.
func listing(t *trial) {
	files := hashed("store", t.count(150_000), 1)
	t.serve(files)
	t.remount()
	t.speed("cold", "entries/s", float64(len(files)), func() {
		entries, err := os.ReadDir(filepath.Join(t.root, "store"))
		check(err)
		if !slices.EqualFunc(entries, t.server.files, func(e os.DirEntry, f file) bool { return "store/"+e.Name() == f.path }) {
			failf("%d entries were listed, which are not the %d files", len(entries), len(files))
		}
	})
}
