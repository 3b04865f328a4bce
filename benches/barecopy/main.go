// Command barecopy copies a file between two hosts with no store behind it: through TLS, or else with sendfile and splice.
package main

import (
	"crypto/tls"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

var (
	address = flag.String("address", "", "HOST:PORT of the receiver")
	from    = flag.String("from", "", "send this file, again and again")
	to      = flag.String("to", "", "receive into this folder, and print the seconds that it took")
	streams = flag.Int("streams", 1, "connections, each with a file of its own at the receiver")
	length  = flag.Int64("bytes", 0, "to send on each connection")
	keys    = flag.String("tls", "", "a folder with a tls.crt and a tls.key; without it the bytes stay in the kernel")
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func inParallel(work func(stream int)) {
	var done sync.WaitGroup
	for stream := range *streams {
		done.Add(1)
		go func() {
			defer done.Done()
			work(stream)
		}()
	}
	done.Wait()
}

// move goes through user space in pieces much larger than a TLS record, unless the kernel can do it all.
func move(to io.Writer, from io.Reader) (total int64) {
	if *keys == "" {
		return must(io.Copy(to, from))
	}
	for buffer := make([]byte, 256<<10); ; {
		n, err := io.ReadFull(from, buffer)
		total += int64(must(to.Write(buffer[:n])))
		if err == io.EOF || err == io.ErrUnexpectedEOF {
			return total
		}
		check(err)
	}
}

// useReno gives a bare copy the congestion control that agents use.
func useReno(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(descriptor uintptr) {
		check(syscall.SetsockoptString(int(descriptor), syscall.IPPROTO_TCP, syscall.TCP_CONGESTION, "reno"))
	})
}

func send(int) {
	conn, file := must((&net.Dialer{Control: useReno}).Dial("tcp", *address)), must(os.Open(*from))
	if *keys != "" {
		// Only the cipher's cost matters here, and both ends are ours.
		conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	}
	for left := *length; left > 0; {
		must(file.Seek(0, io.SeekStart))
		left -= move(conn, io.LimitReader(file, left))
	}
	check(conn.Close())
}

func receive() {
	listener := must(net.Listen("tcp", *address))
	if *keys != "" {
		pair := must(tls.LoadX509KeyPair(filepath.Join(*keys, "tls.crt"), filepath.Join(*keys, "tls.key")))
		listener = tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{pair}})
	}
	fmt.Println("listening")
	start := sync.OnceValue(time.Now)
	inParallel(func(stream int) {
		conn, file := must(listener.Accept()), must(os.Create(filepath.Join(*to, fmt.Sprint(stream))))
		start()
		if got := move(file, conn); got != *length {
			log.Fatalf("%d bytes came, not %d", got, *length)
		}
		check(file.Sync())
	})
	fmt.Println(time.Since(start()).Seconds())
}

func main() {
	flag.Parse()
	if *to != "" {
		receive()
	} else {
		inParallel(send)
	}
}
