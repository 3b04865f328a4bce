// Reads a history of S3 requests as JSON, and exits with 1 unless each key's is linearizable.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

// A delete is a write of the empty value, which is also what a missing key reads as.
type request struct {
	Key        string
	IsWrite    bool
	Value      string
	Start, End int64
}

var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		made := input.(request)
		return made.IsWrite || made.Value == state, made.Value
	},
}

func main() {
	var requests []request
	if err := json.NewDecoder(os.Stdin).Decode(&requests); err != nil {
		log.Fatal(err)
	}
	byKey := map[string][]porcupine.Operation{}
	for _, made := range requests {
		byKey[made.Key] = append(byKey[made.Key], porcupine.Operation{Input: made, Call: made.Start, Return: made.End})
	}
	for key, history := range byKey {
		if result := porcupine.CheckOperationsTimeout(register, history, 2*time.Minute); result != porcupine.Ok {
			log.Fatalf("the history of %q is %s", key, result)
		}
	}
	fmt.Printf("%d requests on %d keys are linearizable\n", len(requests), len(byKey))
}
