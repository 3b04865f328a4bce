// The steady load: requests arrive at random whatever the store's speed, so that a stall shows in every one that it delays.

package main

import (
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log"
	random "math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

var (
	gets    = flag.Float64("gets", 0, "steady: a second, at each endpoint")
	puts    = flag.Float64("puts", 0, "steady: a second, at each endpoint, to new keys")
	passing = flag.String("passing", "", "steady: more endpoints, which may be starting or stopping and so may not answer")
)

// The server closes a connection that stays idle for longer.
const idleLimit = 10 * time.Second

type sample struct {
	due     time.Time
	latency time.Duration
	isPut   bool
	failed  bool
}

type idleClient struct {
	*client
	since time.Time
}

type endpoint struct {
	host      string
	isPassing bool
	lock      sync.Mutex
	idle      []idleClient
	samples   []sample
}

// take returns nil if no connection is idle.
func (e *endpoint) take() *client {
	e.lock.Lock()
	defer e.lock.Unlock()
	for len(e.idle) > 0 && time.Since(e.idle[0].since) > idleLimit {
		e.idle[0].conn.Close()
		e.idle = e.idle[1:]
	}
	last := len(e.idle) - 1
	if last < 0 {
		return nil
	}
	c := e.idle[last].client
	e.idle = e.idle[:last]
	return c
}

// exchange leaves the connection idle, or closes it.
func (e *endpoint) exchange(c *client, isPut bool, key string) error {
	method, sent, start, expected := "GET", int64(0), key, *size
	if isPut {
		method, sent, start, expected = "PUT", *size, "", 0
	}
	reply, err := c.try(method, key, "", "", sent)
	if err == nil {
		c.drain(reply, start, expected)
	}
	if err != nil || reply.Close {
		c.conn.Close()
		return err
	}
	e.lock.Lock()
	defer e.lock.Unlock()
	e.idle = append(e.idle, idleClient{c, time.Now()})
	return nil
}

// send turns to a new connection if the server has closed a kept one, as S3 clients do.
func (e *endpoint) send(isPut bool, key string) error {
	if kept := e.take(); kept != nil {
		err := e.exchange(kept, isPut, key)
		if !errors.Is(err, io.ErrUnexpectedEOF) && !errors.Is(err, syscall.ECONNRESET) && !errors.Is(err, syscall.EPIPE) {
			return err
		}
	}
	c, err := dial(e.host, int(*size)+1)
	if err != nil {
		return err
	}
	return e.exchange(c, isPut, key)
}

func (e *endpoint) request(due time.Time, isPut bool, key string) {
	err := e.send(isPut, key)
	if e.isPassing && errors.Is(err, syscall.ECONNREFUSED) {
		return
	}
	if err != nil && !e.isPassing {
		log.Fatal(err)
	}
	latency := time.Since(due)
	e.lock.Lock()
	defer e.lock.Unlock()
	e.samples = append(e.samples, sample{due, latency, isPut, err != nil})
}

// summarize covers the requests that were due within the span, which is in seconds since 1970.
func summarize(samples []sample, span [2]float64) map[string]float64 {
	result, times := map[string]float64{"unanswered": 0}, map[string][]time.Duration{}
	for _, each := range samples {
		kind := "get"
		if each.isPut {
			kind = "put"
		}
		switch due := float64(each.due.UnixMicro()) / 1e6; {
		case due < span[0] || due >= span[1]:
		case each.failed:
			result["unanswered"]++
		default:
			times[kind], times["request"] = append(times[kind], each.latency), append(times["request"], each.latency)
		}
	}
	for kind, latencies := range times {
		slices.Sort(latencies)
		result[kind+"s"] = float64(len(latencies))
		result[kind+"P50"] = latencies[len(latencies)/2].Seconds()
		result[kind+"P99"] = latencies[len(latencies)*99/100].Seconds()
	}
	return result
}

// steady runs until its input names the spans to report, as in {"alone": [first, last]}.
func steady() {
	var all []*endpoint
	for index, list := range []string{*endpoints, *passing} {
		for _, host := range strings.Fields(strings.ReplaceAll(list, ",", " ")) {
			all = append(all, &endpoint{host: host, isPassing: index == 1})
		}
	}
	var spans map[string][2]float64
	var stopped atomic.Bool
	go func() {
		defer stopped.Store(true)
		if err := json.NewDecoder(os.Stdin).Decode(&spans); err != nil {
			log.Fatal(err)
		}
	}()
	var done sync.WaitGroup
	perSecond, written := (*gets+*puts)*float64(len(all)), *keys
	for due := time.Now(); !stopped.Load(); {
		due = due.Add(time.Duration(random.ExpFloat64() / perSecond * float64(time.Second)))
		time.Sleep(time.Until(due))
		isPut, number := random.Float64()*(*gets+*puts) < *puts, random.IntN(*keys)
		if isPut {
			number, written = written, written+1
		}
		done.Add(1)
		go func(due time.Time) {
			defer done.Done()
			all[random.IntN(len(all))].request(due, isPut, name(number))
		}(due)
	}
	done.Wait()
	var samples []sample
	for _, each := range all {
		samples = append(samples, each.samples...)
	}
	results := map[string]map[string]float64{}
	for label, span := range spans {
		results[label] = summarize(samples, span)
	}
	json.NewEncoder(os.Stdout).Encode(results)
}
