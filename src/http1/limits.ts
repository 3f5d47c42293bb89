/** Sizes are in bytes, and -1 is no limit. */
export interface ParseLimits {
  /** The whole head, from its first line to its blank line. */
  readonly maxHttpHeaderSize: number;
  readonly maxHeaderCount: number;
  /** All the chunk extensions of one body together. */
  readonly maxExtensionSize: number;
  readonly maxTrailerSize: number;
  /**
   * For an observer: read on through what is invalid but some servers accept, and note it as the head's `flaw`.
   * An error then means that the message's end cannot be found.
   */
  readonly lenient?: boolean;
}

export const DEFAULT_LIMITS: ParseLimits = {
  maxHttpHeaderSize: 8192,
  maxHeaderCount: 100,
  maxExtensionSize: 8192,
  maxTrailerSize: 8192,
};

export const boundOf = (limit: number): number => (limit < 0 ? Infinity : limit);
