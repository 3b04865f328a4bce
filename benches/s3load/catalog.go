// What the benchmarks of a large catalog need: keys like those of a set of images, and single pages of a listing.

package main

import (
	"flag"
	"fmt"
	"io"
	"log"
	"net/url"
	"strings"
)

var (
	images    = flag.Bool("images", false, "name the keys as in a set of images with 10,000 folders, and send a content type")
	step      = flag.Int("step", 1, "use only every so many numbers, from -first on")
	after     = flag.String("after", "", "page: the key after which it starts")
	delimited = flag.Bool("delimited", false, "page: list the folders of -images, and not the keys")
)

const pageEntries = 1000

// imageName is the same as in src/bench/fill.rs.
func imageName(number int) string {
	return fmt.Sprintf("train/%04d/%s.jpg", number%10000, spread(number))
}

func putHeaders() string {
	if *images {
		return "content-type:image/jpeg\r\n"
	}
	return ""
}

// page reads one page of a listing, which must be full.
func (c *client) page() {
	query := url.Values{"list-type": {"2"}}
	if *after != "" {
		query.Set("start-after", *after)
	}
	entry := "<Key>"
	if *delimited {
		query.Set("prefix", "train/")
		query.Set("delimiter", "/")
		entry = "<CommonPrefixes>"
	}
	page := string(must(io.ReadAll(c.call("GET", "", query.Encode(), "", 0).Body)))
	if found := strings.Count(page, entry); found != pageEntries {
		log.Fatalf("the page after %q has %d entries, not %d", *after, found, pageEntries)
	}
}
