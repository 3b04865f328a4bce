// Command s3load drives an S3 endpoint with as little work of its own as it can, and prints what it measured.
package main

import (
	"bufio"
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	random "math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

var (
	endpoints = flag.String("endpoints", "", "HOST:PORT,... to spread the clients over")
	operation = flag.String("op", "get", "bucket, put, get, delete, list, page or steady")
	bucket    = flag.String("bucket", "bench", "")
	clients   = flag.Int("clients", 1, "connections, each with one request at a time")
	first     = flag.Int("first", 0, "the number of the first key")
	keys      = flag.Int("keys", 1, "how many keys to put or delete, to get at random or to expect in the listing")
	requests  = flag.Int("requests", 0, "how many gets or pages; for a listing, stop after this many pages")
	size      = flag.Int64("size", 4096, "of each object")
	ranged    = flag.Int64("range", 0, "get this many bytes from a random place")
)

// An object is this repeated, but for its first bytes, which are its key.
var noise = make([]byte, 16<<20)

type client struct {
	host    string
	conn    net.Conn
	replies *bufio.Reader
	key     []byte
	day     string
	buffer  []byte
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func sign(key []byte, text string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(text))
	return mac.Sum(nil)
}

func dial(host string, buffer int) (*client, error) {
	conn, err := net.Dial("tcp", host)
	if err != nil {
		return nil, err
	}
	c := &client{host: host, conn: conn, replies: bufio.NewReader(conn), buffer: make([]byte, buffer)}
	c.day, c.key = time.Now().UTC().Format("20060102"), []byte("AWS4"+os.Getenv("AWS_SECRET_ACCESS_KEY"))
	for _, part := range []string{c.day, "us-east-1", "s3", "aws4_request"} {
		c.key = sign(c.key, part)
	}
	return c, nil
}

func (c *client) call(method, key, query, extra string, length int64) *http.Response {
	return must(c.try(method, key, query, extra, length))
}

func (c *client) try(method, key, query, extra string, length int64) (*http.Response, error) {
	const signed = "host;x-amz-content-sha256;x-amz-date"
	path, now := strings.TrimSuffix("/"+*bucket+"/"+key, "/"), time.Now().UTC().Format("20060102T150405Z")
	headers := "host:" + c.host + "\nx-amz-content-sha256:UNSIGNED-PAYLOAD\nx-amz-date:" + now + "\n"
	digest := sha256.Sum256([]byte(strings.Join([]string{method, path, query, headers, signed, "UNSIGNED-PAYLOAD"}, "\n")))
	scope := c.day + "/us-east-1/s3/aws4_request"
	signature := sign(c.key, "AWS4-HMAC-SHA256\n"+now+"\n"+scope+"\n"+hex.EncodeToString(digest[:]))
	head := fmt.Sprintf("%s %s HTTP/1.1\r\n%s%scontent-length:%d\r\n"+
		"authorization:AWS4-HMAC-SHA256 Credential=%s/%s, SignedHeaders=%s, Signature=%x\r\n\r\n",
		method, strings.TrimSuffix(path+"?"+query, "?"), strings.ReplaceAll(headers, "\n", "\r\n"), extra, length,
		os.Getenv("AWS_ACCESS_KEY_ID"), scope, signed, signature)
	parts := net.Buffers{[]byte(head)}
	if length > 0 {
		parts = append(parts, []byte(key))
	}
	for at, whole := int64(len(key)), int64(len(noise)); at < length; at += whole - at%whole {
		parts = append(parts, noise[at%whole:min(whole, at%whole+length-at)])
	}
	c.conn.SetDeadline(time.Now().Add(10 * time.Minute))
	if _, err := parts.WriteTo(c.conn); err != nil {
		return nil, err
	}
	reply, err := http.ReadResponse(c.replies, nil)
	if err == nil && reply.StatusCode/100 != 2 {
		return nil, fmt.Errorf("%s %s: %s %s", method, path, reply.Status, must(io.ReadAll(reply.Body)))
	}
	return reply, err
}

// drain reads a reply to its end, and checks its length and how it starts.
func (c *client) drain(reply *http.Response, start string, length int64) {
	var total int64
	for {
		n, err := io.ReadFull(reply.Body, c.buffer)
		if total == 0 && !bytes.HasPrefix(c.buffer[:n], []byte(start)) {
			log.Fatalf("%s came back with other bytes", start)
		}
		if total += int64(n); err != nil {
			break
		}
	}
	if total != length {
		log.Fatalf("%d bytes came back, not %d", total, length)
	}
}

// spread puts consecutive numbers far apart in the order of the keys.
func spread(number int) string { return fmt.Sprintf("%08x", uint32(number)*2654435761) }

func name(number int) string {
	if *images {
		return imageName(number)
	}
	return spread(number)
}

func (c *client) one(number int) {
	key := name(*first + *step*random.IntN(*keys))
	switch {
	case *operation == "bucket":
		c.drain(c.call("PUT", "", "", "", 0), "", 0)
	case *operation == "put":
		c.drain(c.call("PUT", name(*first+*step*number), "", putHeaders(), *size), "", 0)
	case *operation == "delete":
		c.drain(c.call("DELETE", name(*first+*step*number), "", "", 0), "", 0)
	case *operation == "page":
		c.page()
	case *ranged > 0:
		from := random.Int64N(*size - *ranged)
		c.drain(c.call("GET", key, "", fmt.Sprintf("range:bytes=%d-%d\r\n", from, from+*ranged-1), 0), "", *ranged)
	default:
		c.drain(c.call("GET", key, "", "", 0), key, *size)
	}
}

func (c *client) list() (times []time.Duration) {
	found := 0
	for query := "list-type=2"; len(times) == 0 || len(times) != *requests; {
		start := time.Now()
		page := string(must(io.ReadAll(c.call("GET", "", query, "", 0).Body)))
		times, found = append(times, time.Since(start)), found+strings.Count(page, "<Key>")
		_, rest, more := strings.Cut(page, "<NextContinuationToken>")
		token, _, _ := strings.Cut(rest, "<")
		if !more || token == "" {
			if found != *keys {
				log.Fatalf("%d keys were listed, not %d", found, *keys)
			}
			break
		}
		query = "continuation-token=" + url.QueryEscape(token) + "&list-type=2"
	}
	return times
}

func main() {
	flag.Parse()
	must(rand.Read(noise))
	if *operation == "steady" {
		steady()
		return
	}
	hosts, count := strings.Split(*endpoints, ","), *keys
	if *operation == "get" || *operation == "page" {
		count = *requests
	}
	var next atomic.Int64
	var done sync.WaitGroup
	each, start := make([][]time.Duration, *clients), time.Now()
	for index := range each {
		done.Add(1)
		go func() {
			defer done.Done()
			c := must(dial(hosts[index%len(hosts)], 256<<10))
			if *operation == "list" {
				each[index] = c.list()
				return
			}
			for number := int(next.Add(1)); number <= count; number = int(next.Add(1)) {
				began := time.Now()
				c.one(number - 1)
				each[index] = append(each[index], time.Since(began))
			}
		}()
	}
	done.Wait()
	seconds, times := time.Since(start).Seconds(), slices.Concat(each...)
	firstTime := times[0]
	slices.Sort(times)
	json.NewEncoder(os.Stdout).Encode(map[string]float64{
		"seconds": seconds, "perSecond": float64(len(times)) / seconds, "first": firstTime.Seconds(),
		"median": times[len(times)/2].Seconds(), "p99": times[len(times)*99/100].Seconds(),
	})
}
