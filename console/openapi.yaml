openapi: 3.1.0
info:
  title: epochring console API
  version: "1"
  description: >-
    Reads events, or the results of a substream, by epoch, by range, by search or as a live stream, and
    keeps graphs and alerts.
    What cannot be read is always told, as a gap or as an error.
  license:
    name: MIT OR Apache-2.0
    identifier: MIT OR Apache-2.0
servers:
  - url: /
security:
  - token: []
  - {}

paths:
  /v1/epochs/{epoch}:
    get:
      operationId: readEpoch
      summary: What one second holds, and whether that is complete
      parameters:
        - name: epoch
          in: path
          required: true
          schema: { $ref: "#/components/schemas/Time" }
        - name: wait
          in: query
          description: How long to wait for the epoch to be complete, up to 60s.
          schema: { type: string, examples: [5s, 500ms] }
        - $ref: "#/components/parameters/q"
        - $ref: "#/components/parameters/substream"
        - $ref: "#/components/parameters/type"
        - $ref: "#/components/parameters/subtype"
        - $ref: "#/components/parameters/dc"
        - $ref: "#/components/parameters/fallback"
      responses:
        "200":
          description: The epoch.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Epoch" }
        default: { $ref: "#/components/responses/Failure" }

  /v1/range:
    get:
      operationId: readRange
      summary: The events or results of a range of epochs, in order, as JSON lines
      description: >-
        A failure after the first line ends the body with `error: ` and the cause, which is no JSON,
        and cuts it short. With `format=items` a gap is such a failure, or 410 or 502 if it comes first.
        With `format=batches` a gap is a line, and the range goes on.
      parameters:
        - name: from
          in: query
          description: The first second. By default, the oldest that is stored.
          schema: { $ref: "#/components/schemas/Time" }
        - name: until
          in: query
          description: The second after the last. By default, there is no end.
          schema: { $ref: "#/components/schemas/Time" }
        - name: format
          in: query
          schema: { type: string, enum: [items, batches], default: items }
        - $ref: "#/components/parameters/q"
        - $ref: "#/components/parameters/substream"
        - $ref: "#/components/parameters/type"
        - $ref: "#/components/parameters/subtype"
        - $ref: "#/components/parameters/dc"
        - $ref: "#/components/parameters/fallback"
      responses:
        "200":
          description: One JSON document to a line. The schema is that of a line.
          content:
            application/x-ndjson:
              schema:
                anyOf:
                  - $ref: "#/components/schemas/Batch"
                  - type: object
                    required: [gap]
                    properties:
                      gap: { $ref: "#/components/schemas/Gap" }
                  - description: An event or a result, with `format=items`.
        default: { $ref: "#/components/responses/Failure" }

  /v1/search:
    get:
      operationId: search
      summary: The hits of a query, newest first, or their counts
      description: >-
        Give at most one of `format`, `count` or `every`, `top` and `around`. Hits end at a failure or
        a gap as a range does, and with `format=hits` a gap is a line. A count leaves out its `gaps`.
      parameters:
        - $ref: "#/components/parameters/q"
        - name: from
          in: query
          description: The first second. By default, the oldest that is stored.
          schema: { $ref: "#/components/schemas/Time" }
        - name: until
          in: query
          description: The second after the last. By default, there is no end.
          schema: { $ref: "#/components/schemas/Time" }
        - name: limit
          in: query
          description: The most hits, by default all. With `top` the most values, by default 10 and up to 10,000.
          schema: { type: integer, minimum: 0 }
        - name: before
          in: query
          description: The id of a hit. Only older hits are given.
          schema: { type: string }
        - name: format
          in: query
          schema: { type: string, enum: [items, hits], default: items }
        - name: count
          in: query
          description: Give only the number of hits.
          schema: { type: boolean }
        - name: every
          in: query
          description: Count the hits in slots of this length.
          schema: { type: string, examples: [1h, auto] }
        - name: top
          in: query
          description: Count the values of this field among the hits.
          schema: { type: string }
        - name: around
          in: query
          description: The id of a hit. Give it and its neighbours from the same source.
          schema: { type: string }
        - name: context
          in: query
          description: With `around`, the events on each side.
          schema: { type: integer, minimum: 0, maximum: 1000, default: 10 }
        - name: source
          in: query
          description: With `around`, the fields that name a source, joined by commas.
          schema: { type: string, default: "host,hostname,service,app,pod,container,file" }
        - $ref: "#/components/parameters/substream"
        - $ref: "#/components/parameters/type"
        - $ref: "#/components/parameters/subtype"
        - $ref: "#/components/parameters/dc"
        - $ref: "#/components/parameters/fallback"
      responses:
        "200":
          description: Hits are JSON lines, and the schema is that of a line. Any other answer is one document.
          content:
            application/x-ndjson:
              schema:
                anyOf:
                  - $ref: "#/components/schemas/Hit"
                  - type: object
                    required: [gap]
                    properties:
                      gap: { $ref: "#/components/schemas/Gap" }
                  - description: An event or a result, with `format=items`.
            application/json:
              schema: { $ref: "#/components/schemas/SearchSummary" }
        "400":
          description: A wrong parameter, or a mistake in the query with its `place`.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Failure" }
        "422":
          description: The search is over the limit on time or on slots.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Failure" }
        default: { $ref: "#/components/responses/Failure" }

  /v1/stream:
    get:
      operationId: follow
      summary: Each second as it is committed, late events included
      description: >-
        Starts at `from`, `cursor` or `cursor_name`, or else now. Each second carries the cursor
        that resumes after it. An empty line comes after 10 s without a second. The stream ends
        only with a failure, as its last line or as the event `failure`. Discard any batches
        in that line. After a 503, or a broken connection, connect again with the last cursor.
      parameters:
        - name: from
          in: query
          schema: { $ref: "#/components/schemas/Time" }
        - name: cursor
          in: query
          schema: { $ref: "#/components/schemas/Cursor" }
        - name: cursor_name
          in: query
          description: A named cursor to start at. The stream does not move it; a PUT does.
          schema: { $ref: "#/components/schemas/Name" }
        - name: Last-Event-ID
          in: header
          description: A cursor, which outranks the three parameters.
          schema: { $ref: "#/components/schemas/Cursor" }
        - $ref: "#/components/parameters/q"
        - $ref: "#/components/parameters/substream"
        - $ref: "#/components/parameters/type"
        - $ref: "#/components/parameters/subtype"
        - $ref: "#/components/parameters/dc"
        - $ref: "#/components/parameters/fallback"
      responses:
        "200":
          description: >-
            JSON lines, or server-sent events if `Accept` asks for them. The schema is that of a
            line, or of an event's data. An event's id is its cursor.
          content:
            application/x-ndjson:
              schema: { $ref: "#/components/schemas/StreamLine" }
            text/event-stream:
              schema: { $ref: "#/components/schemas/StreamLine" }
        default: { $ref: "#/components/responses/Failure" }

  /v1/sql:
    post:
      operationId: sql
      summary: The answer to a query in SQL
      description: >-
        It only reads, and can name no file or URL. The answer is made whole before it is sent, up
        to 64 MiB. Each option may also be a parameter of the URL, and the body is then the query.
      requestBody:
        required: true
        content:
          text/plain:
            schema: { type: string, examples: ["SELECT type, count(*) FROM events GROUP BY 1"] }
          application/json:
            schema:
              type: object
              required: [query]
              additionalProperties: false
              properties:
                query: { type: string }
                format: { enum: [document, json, csv, table], default: document }
                sample: { type: string, description: A share of the seconds., examples: ["1%"] }
                partial: { type: boolean, description: Leave out what cannot be read. }
                limit: { type: integer, minimum: 0, description: The most rows. }
      responses:
        "200":
          description: The rows, in the format that was asked for.
          headers:
            Epochring-Result:
              description: Those of `sampled`, `partial` and `truncated` that hold, if any does.
              schema: { type: string }
          content:
            application/json:
              schema:
                type: object
                required: [columns, rows, truncated, notes, stats, seconds]
                properties:
                  columns:
                    type: array
                    items:
                      type: object
                      properties:
                        name: { type: string }
                        type: { enum: [boolean, integer, float, text, timestamp, date, interval, json] }
                  rows: { type: array, items: { type: array } }
                  truncated: { type: boolean, description: It has more rows than the limit. }
                  notes: { type: array, items: { type: string } }
                  stats: { type: object, description: What was read. Its members may change. }
                  seconds: { type: number }
            application/x-ndjson: {}
            text/csv: {}
            text/plain: {}
        "400":
          description: A mistake in the query, with its `place` as `line` and `column` if that is known.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Failure" }
        "422":
          description: The query is over the limit on time, on memory, or on the size of an answer.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Failure" }
        "501":
          description: The console has no query server.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Failure" }
        default: { $ref: "#/components/responses/Failure" }

  /v1/substreams:
    get:
      operationId: listSubstreams
      summary: Every substream, with its versions
      responses:
        "200":
          description: In the order of their names.
          content:
            application/json:
              schema:
                type: array
                items: { $ref: "#/components/schemas/Substream" }
        default: { $ref: "#/components/responses/Failure" }

  /v1/cursors:
    get:
      operationId: listCursors
      summary: Every named cursor, with its lag
      responses:
        "200":
          description: In the order of their names.
          content:
            application/json:
              schema:
                type: array
                items: { $ref: "#/components/schemas/NamedCursor" }
        default: { $ref: "#/components/responses/Failure" }

  /v1/cursors/{name}:
    parameters:
      - $ref: "#/components/parameters/name"
    get:
      operationId: getCursor
      summary: One named cursor
      responses:
        "200":
          description: The cursor.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/NamedCursor" }
        default: { $ref: "#/components/responses/Failure" }
    put:
      operationId: setCursor
      summary: Create, commit or rewind a named cursor
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              minProperties: 1
              maxProperties: 1
              additionalProperties: false
              properties:
                cursor: { $ref: "#/components/schemas/Cursor" }
                from:
                  oneOf:
                    - $ref: "#/components/schemas/Time"
                    - { type: integer, minimum: 0 }
      responses:
        "204": { description: It is stored. }
        default: { $ref: "#/components/responses/Failure" }
    delete:
      operationId: removeCursor
      summary: Remove a named cursor
      responses:
        "204": { description: It is removed. }
        default: { $ref: "#/components/responses/Failure" }

  /v1/graphs:
    get:
      operationId: listGraphs
      summary: Every graph, with how it fares
      responses:
        "200":
          description: In the order of their names.
          content:
            application/json:
              schema: { type: array, items: { $ref: "#/components/schemas/Graph" } }
        default: { $ref: "#/components/responses/Failure" }

  /v1/graphs/{name}:
    parameters:
      - $ref: "#/components/parameters/name"
    put:
      operationId: addGraph
      summary: Add a graph, or change one
      description: One that still measures the same keeps its points.
      parameters:
        - name: from
          in: query
          description: Also take in what has arrived since this time. By default it starts now.
          schema: { $ref: "#/components/schemas/Time" }
        - name: again
          in: query
          description: Erase the points of the graph that has this name, even if they still hold.
          schema: { type: boolean, default: false }
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/GraphDefinition" }
      responses:
        "200":
          description: It is stored.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Added" }
        default: { $ref: "#/components/responses/Failure" }
    get:
      operationId: readGraph
      summary: A range of a graph's points
      parameters:
        - name: from
          in: query
          description: By default five minutes before `until`.
          schema: { $ref: "#/components/schemas/Time" }
        - name: until
          in: query
          description: Exclusive, and by default now.
          schema: { $ref: "#/components/schemas/Time" }
        - name: every
          in: query
          description: The length of a slot, which by default suits the range.
          schema: { type: string, examples: [1s, 5m, 1d] }
      responses:
        "200":
          description: The slots that hold the range, at most 4,000.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Chart" }
        default: { $ref: "#/components/responses/Failure" }
    delete:
      operationId: removeGraph
      summary: Remove a graph that no alert watches
      responses:
        "204": { description: It is removed. }
        default: { $ref: "#/components/responses/Failure" }

  /v1/alerts:
    get:
      operationId: listAlerts
      summary: Every alert, with what fires
      responses:
        "200":
          description: In the order of their names.
          content:
            application/json:
              schema: { type: array, items: { $ref: "#/components/schemas/Alert" } }
        default: { $ref: "#/components/responses/Failure" }

  /v1/alerts/{name}:
    parameters:
      - $ref: "#/components/parameters/name"
    put:
      operationId: addAlert
      summary: Add an alert, or change one
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/AlertDefinition" }
      responses:
        "200":
          description: It is stored.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Added" }
        default: { $ref: "#/components/responses/Failure" }
    get:
      operationId: getAlert
      summary: One alert
      responses:
        "200":
          description: The alert.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Alert" }
        default: { $ref: "#/components/responses/Failure" }
    delete:
      operationId: removeAlert
      summary: Remove an alert, and tell its webhook that whatever fires is resolved
      responses:
        "204": { description: It is removed. }
        default: { $ref: "#/components/responses/Failure" }

  /v1/sinks:
    get:
      operationId: listSinks
      summary: Every sink, with how it fares
      responses:
        "200":
          description: In the order of their names.
          content:
            application/json:
              schema: { type: array, items: { $ref: "#/components/schemas/Sink" } }
        default: { $ref: "#/components/responses/Failure" }

  /v1/health:
    get:
      operationId: getHealth
      summary: The pipeline's score, and the advised number of relocators
      responses:
        "200":
          description: As this console last sampled it.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Health" }
        default: { $ref: "#/components/responses/Failure" }

components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: >-
        Needed if the console has tokens. Changing a graph or an alert takes the role develop, a
        webhook takes admin, and all else read. Any route answers 401 to a token that is missing or
        unknown, and 403 to one that lacks the role, in the form of every other error.
  parameters:
    name:
      name: name
      in: path
      required: true
      schema: { $ref: "#/components/schemas/Name" }
    q:
      name: q
      in: query
      description: Only the events or results that this search query finds.
      schema: { type: string, examples: ["timeout status>=500"] }
    substream:
      name: substream
      in: query
      description: Read this substream's results instead of the events.
      schema: { $ref: "#/components/schemas/Name" }
    type:
      name: type
      in: query
      description: Only events of these types.
      schema: { type: array, items: { type: string } }
    subtype:
      name: subtype
      in: query
      description: Only events of these subtypes.
      schema: { type: array, items: { type: string } }
    dc:
      name: dc
      in: query
      description: Only events of these DCs.
      schema: { type: array, items: { type: string } }
    fallback:
      name: fallback
      in: query
      description: >-
        For a result that was shed or is missing: compute it in the console, wait a minute for the
        companions and then report a gap, or report a gap.
      schema: { type: string, enum: [compute, wait, report], default: compute }

  responses:
    Failure:
      description: >-
        400 for a wrong or unknown parameter, 404 for an unknown name, 410 for a
        range that has expired, 502 for another gap, and 503 for what may work a moment later.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Failure" }

  schemas:
    Time:
      type: string
      description: Unix seconds, RFC 3339, a date (UTC), `now`, or an age.
      examples: ["1700000000", "2026-03-03T09:00:00Z", now, 5m]
    Name:
      type: string
      pattern: "^[A-Za-z0-9_.-]{1,64}$"
    Cursor:
      type: string
      description: An opaque place in the stream, the same for events and for every substream.
      pattern: "^[A-Za-z0-9_-]+$"
    Failure:
      type: object
      required: [error, status]
      properties:
        error: { type: string }
        status: { type: integer }
        place:
          type: object
          description: Where a query has its mistake, counted from 1.
          properties:
            line: { type: integer }
            column: { type: integer }
    Hit:
      type: object
      required: [id, epoch, dc, type, subtype, item]
      properties:
        id: { type: string }
        epoch: { type: integer }
        dc: { type: string }
        type: { type: string }
        subtype: { type: string }
        item: { description: The event or result. }
    SearchSummary:
      type: object
      required: [gaps]
      properties:
        gaps: { type: array, items: { $ref: "#/components/schemas/Gap" } }
        count: { type: integer, description: The hits. It is there unless `around` was given. }
        every: { type: integer, description: The seconds in a slot. }
        slots:
          type: array
          description: The first second and the count of each slot that has hits, oldest first.
          items: { type: array, items: { type: integer } }
        values:
          type: array
          items:
            type: object
            properties:
              value: {}
              count: { type: integer }
        error_max: { type: integer, description: By how much a value's count may be too low. }
        source: { type: string, description: The query that finds the events of the hit's source. }
        hits: { type: array, items: { $ref: "#/components/schemas/Hit" }, description: Newest first. }
    Batch:
      type: object
      description: The events of one chunk, or what a substream made of them.
      required: [key, epoch, dc, type, subtype, items]
      properties:
        key: { type: string, description: The unique key of the chunk. }
        epoch: { type: integer }
        dc: { type: string }
        type: { type: string }
        subtype: { type: string }
        items: { type: array, items: {} }
        version: { type: integer, description: The version of the substream that made it. }
        computed_here: { type: boolean, description: No companion's result was there. }
        errors: { type: integer, description: How many errors the substream's program gave. }
        error_sample:
          type: object
          required: [message, event]
          properties:
            message: { type: string }
            event: { type: [string, "null"], description: JSON that is cut short if it is long. }
    Gap:
      type: object
      description: A part of the stream that cannot be read.
      required: [key, reason, expired, from, until]
      properties:
        key: { type: string }
        reason: { type: string }
        expired: { type: boolean }
        from: { type: [integer, "null"], description: "Its first second, if that is known." }
        until: { type: [integer, "null"], description: The second after its last. }
    Contents:
      type: object
      required: [waiting_for, batches, gaps]
      properties:
        waiting_for:
          type: array
          description: The runs of relocators that have not committed this second yet.
          items: { type: string }
        batches: { type: array, items: { $ref: "#/components/schemas/Batch" } }
        gaps: { type: array, items: { $ref: "#/components/schemas/Gap" } }
    Epoch:
      allOf:
        - $ref: "#/components/schemas/Contents"
        - type: object
          required: [epoch, complete]
          properties:
            epoch: { type: integer }
            complete:
              type: boolean
              description: Every relocator has committed it. Late events may still add to it.
    Second:
      allOf:
        - $ref: "#/components/schemas/Contents"
        - type: object
          required: [second, late, cursor]
          properties:
            second:
              type: integer
              description: The second of the commit. A batch of late events has an earlier epoch.
            late: { type: boolean, description: This second or a later one has come before. }
            cursor: { $ref: "#/components/schemas/Cursor" }
    StreamLine:
      oneOf:
        - $ref: "#/components/schemas/Second"
        - $ref: "#/components/schemas/Failure"
    NamedCursor:
      type: object
      required: [name, cursor, second, lag_seconds, committed, reads, members]
      properties:
        name: { $ref: "#/components/schemas/Name" }
        cursor: { $ref: "#/components/schemas/Cursor" }
        second: { type: integer, description: The next second that it delivers. }
        lag_seconds: { type: integer }
        committed: { type: integer, description: The second in which it last moved. }
        reads: { type: [string, "null"], description: What its consumers select. }
        members: { type: integer, description: The live members of its group. }
    Substream:
      type: object
      required: [name, versions, backfills]
      properties:
        name: { $ref: "#/components/schemas/Name" }
        backfills: { type: array, items: { type: object } }
        versions:
          type: array
          items:
            type: object
            required: [id, from, definition]
            properties:
              id:
                type: object
                required: [number]
                properties:
                  number: { type: integer }
              from: { type: integer, description: It applies to chunks sealed from this second on. }
              definition: { type: object }
    Added:
      type: object
      required: [added]
      properties:
        added: { type: string, enum: [new, replaced, unchanged] }
    Source:
      type: object
      description: Events, or a substream's results. An empty list accepts any tag.
      additionalProperties: false
      properties:
        substream: { type: [string, "null"] }
        types: { type: array, items: { type: string } }
        subtypes: { type: array, items: { type: string } }
        dcs: { type: array, items: { type: string } }
    Listed:
      type: object
      required: [name, id, added, from, definition, status, error]
      properties:
        name: { $ref: "#/components/schemas/Name" }
        id: { type: string, description: It changes when the name starts afresh. }
        added: { type: integer }
        from: { type: integer, description: The second that it starts from. }
        error: { type: [string, "null"], description: Why it is stuck. }
    GraphDefinition:
      type: object
      additionalProperties: false
      properties:
        source: { $ref: "#/components/schemas/Source" }
        search: { type: [string, "null"], description: A search query. }
        where: { type: [string, "null"], description: A jq condition. }
        value: { type: [string, "null"], description: The path of the number. }
        by: { type: array, maxItems: 4, items: { type: string } }
        agg: { type: string, enum: [count, sum, min, max, mean, p50, p95, p99], default: count }
        series_max: { type: integer, minimum: 1, maximum: 1000, default: 100 }
    Graph:
      allOf: [{ $ref: "#/components/schemas/Listed" }]
      properties:
        definition: { $ref: "#/components/schemas/GraphDefinition" }
        status:
          type: object
          properties:
            complete_until: { type: integer, description: Earlier points lack only late events. }
            events: { type: integer }
            skipped: { type: integer, description: Events whose value was no number. }
            errors: { type: integer, description: Events on which its program failed. }
            gaps: { type: integer }
            last_problem: { type: [string, "null"] }
            takes_no_event:
              type: boolean
              description: All its events, or all its recent ones, were skipped or failed.
            series: { type: integer }
            unread:
              type: array
              description: The ranges of seconds, as from and until, of what it could not read.
              items: { type: array, items: { type: integer } }
            span:
              type: [array, "null"]
              description: The first and the last second that it has had an event of.
              items: { type: integer }
    Labels:
      type: [array, "null"]
      description: A text for each path in `by`, or null for the series beyond the cap.
      items: { type: string }
    Chart:
      allOf: [{ $ref: "#/components/schemas/Graph" }]
      required: [every, times, series]
      properties:
        every: { type: integer, description: The seconds in a slot. }
        gaps: { type: integer, description: Slots that are damaged. }
        incomplete:
          type: integer
          description: Slots with events that had expired or were lost before the graph read them.
        expired: { type: integer, description: Slots whose points have expired. Their values are null. }
        times: { type: array, items: { type: integer }, description: Where each slot begins. }
        series:
          type: array
          items:
            type: object
            properties:
              name: { type: string }
              labels: { $ref: "#/components/schemas/Labels" }
              overall: { type: [number, "null"], description: The aggregate of the whole range. }
              missing_max:
                type: number
                description: >-
                  Up to this many of its events, or this much of its sum, may be under the series
                  with no labels.
              accuracy:
                enum: [exact, lower_bound, approximate]
                description: >-
                  Whether the values are exact. With `lower_bound` the true values may be greater,
                  and with `approximate` they may be greater or smaller.
              values: { type: array, items: { type: [number, "null"] } }
    AlertDefinition:
      type: object
      required: [graph, condition]
      additionalProperties: false
      properties:
        graph: { $ref: "#/components/schemas/Name" }
        condition:
          oneOf:
            - { type: string, enum: [no_data, anomaly] }
            - { type: object, required: [above], properties: { above: { type: number } } }
            - { type: object, required: [below], properties: { below: { type: number } } }
        hold_seconds: { type: [integer, "null"], description: "By default 0, and 60 for no data." }
        every_seconds: { type: [integer, "null"], description: "By default 1, and 60 for an anomaly." }
        strict:
          type: [boolean, "null"]
          description: >-
            With slots of a second, a threshold must hold in each of them, and not on average. By
            default true if `every_seconds` is given as 1.
        webhook:
          type: [string, "null"]
          description: >-
            Left out, the alert keeps the webhook that it has. Null drops it. An answer has only its
            origin.
    Alert:
      allOf: [{ $ref: "#/components/schemas/Listed" }]
      properties:
        definition: { $ref: "#/components/schemas/AlertDefinition" }
        status:
          type: object
          properties:
            state:
              type: string
              enum: [firing, quiet, unknown]
              description: It is unknown while the alert has judged nothing, is stuck or is not run.
            judged_until: { type: integer }
            delay_seconds: { type: integer, description: How long it waits for late events. }
            firing:
              type: array
              items: { properties: { series: { type: string }, since: { type: integer } } }
            history: { type: array, items: { type: object }, description: The last changes. }
            unsent: { type: integer }
            dropped: { type: integer }
    Sink:
      allOf: [{ $ref: "#/components/schemas/Listed" }]
      properties:
        definition:
          type: object
          properties:
            kind: { type: string, enum: [graphite, elasticsearch, webhook] }
        status:
          type: object
          properties:
            sent_until: { type: integer }
            sent: { type: integer }
            rejected: { type: integer }
            gaps: { type: integer }
            last_problem: { type: [string, "null"] }
    Flow:
      type: object
      description: Moving averages. A sample has a `time` and a `score`, and a process a `name`.
      properties:
        input: { type: number }
        output: { type: number }
        queued: { type: number }
        busy: { type: number }
        time: { type: integer }
        dropped: { type: integer, description: Events that relocators have lost since the sample before. }
        score: { type: number }
        name: { type: string }
    Health:
      type: object
      properties:
        now: { oneOf: [{ $ref: "#/components/schemas/Flow" }, { type: "null" }] }
        advice:
          type: [object, "null"]
          properties:
            relocators: { type: integer }
            reason: { type: string }
        relocators: { type: array, items: { $ref: "#/components/schemas/Flow" } }
        agent_count: { type: integer }
        agents: { type: array, maxItems: 100, items: { $ref: "#/components/schemas/Flow" } }
        history: { type: array, items: { $ref: "#/components/schemas/Flow" } }
