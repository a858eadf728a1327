// A WASI substream: the requests that took over half a second.
//
//	GOOS=wasip1 GOARCH=wasm go build -o slow.wasm slow_requests.go
//	epochring substream add slow --type request --wasm slow.wasm
package main

import (
	"bufio"
	"encoding/json"
	"log"
	"os"
)

type request struct {
	Epoch json.Number `json:"epoch"`
	Path  string      `json:"path"`
	Ms    float64     `json:"ms"`
}

func main() {
	lines, out := bufio.NewScanner(os.Stdin), bufio.NewWriter(os.Stdout)
	lines.Buffer(nil, 16<<20)
	results, errors := json.NewEncoder(out), json.NewEncoder(os.Stderr)
	for lines.Scan() {
		var event request
		if err := json.Unmarshal(lines.Bytes(), &event); err != nil {
			// This is counted as an error of one event, and the others go on.
			check(errors.Encode(map[string]any{"error": err.Error(), "event": json.RawMessage(lines.Bytes())}))
		} else if event.Ms > 500 {
			event.Epoch = json.Number(os.Getenv("EPOCHRING_EPOCH"))
			check(results.Encode(event))
		}
	}
	check(lines.Err())
	check(out.Flush())
}

// A status other than zero sheds the chunk's result.
func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
