export { conclusion, hasCaveat, moreThan, sinceThen, verdict, whereAndWhen } from './conclusion.js';
export { diagnose, type DiagnoseOptions, type Report } from './diagnose.js';
export { toMarkdown } from './markdown.js';
export { withShortages } from './shortages.js';
